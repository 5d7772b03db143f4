"""Observables given as text, such as `counts(species=N, x=29)`, and what each must record."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.models.description.outputs.whole_run import FirstPassage, TimeAverage
from thetasweep.models.description.record import OUTPUTS, Record
from thetasweep.models.errors import StudyError, shown, suggestion, under, unknown
from thetasweep.models.expression.functions import FUNCTIONS, Rule
from thetasweep.models.expression.nodes import Call
from thetasweep.models.names import NAME, normalise
from thetasweep.models.parsing.convert import to_float
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.coordinates import ENDED_BY_STOP
from thetasweep.pipeline.dataset.schema import Schema

if TYPE_CHECKING:
    import xarray as xr

_CALL = re.compile(rf"`?({NAME})`?\s*(?:\((.*)\))?", re.DOTALL)
_LABEL = re.compile(rf"""\s*({NAME})\s*=\s*["'‘“`]?([^=]+?)["'’”`]?\s*""")
_COMMA = re.compile(r""",(?![^=]*["'’”`]\s*(?:,|$))""")  # but not within a label in quotes
_INDICES = {"ix": "x", "iy": "y", "iz": "z"}
_LAST_BY_DEFAULT = ("time", "interval")
# The outputs for which a selection says enough. The study must give the others' settings.
_SELF_SUFFICIENT = ("counts", "totals", "first_passage", "time_average")
_EACH_RUN = [key for key, output in OUTPUTS.items() if not output.SUMS and key != "path"]
NEED_SETTINGS = [key for key in _EACH_RUN if key not in _SELF_SUFFICIENT]
_SUMMED = [v.name for output in OUTPUTS.values() if output.SUMS for v in output.VARIABLES]
_MAX_EVENTS = 1  # its place in `Run.end_reasons`; the stops come after it
_CONDITIONS = (Rule.ORDER, Rule.EQUALITY, Rule.LOGIC)  # these give only 0 or 1


@dataclass(frozen=True)
class Selection:
    """One value of a variable for each realisation."""

    name: str  # as the user wrote it
    variable: str
    labels: Mapping[str, str | float]  # one for each of the variable's own dimensions
    record: Record  # what it needs
    is_stop: bool = False  # `end_time` is then the time until a stop, and inf without one

    def __call__(self, dataset: xr.Dataset) -> np.ndarray:
        array = dataset[self.variable].variable
        index = {dim: dataset.indexes[dim].get_loc(label) for dim, label in self.labels.items()}
        values = array.isel(index).values.astype(float)
        return np.where(dataset[ENDED_BY_STOP], values, np.inf) if self.is_stop else values

    @property
    def identity(self) -> str:
        record = self.record
        settings = tuple(getattr(record, k) for k in _EACH_RUN if k not in ("counts", "totals"))
        what = "stop" if self.is_stop else self.variable
        return repr((what, dict(self.labels), settings, dict(record.first_time)))


def select(text: str, study: Study) -> Selection:
    text = normalise(text).strip()
    with under(f"observable {shown(text)}"):
        variable, given = _parse(text)
        if variable in study.model.species_names:
            at_site = not given.keys().isdisjoint([*_INDICES, *_INDICES.values(), "node"])
            variable, given = "counts" if at_site else "totals", {**given, "species": variable}
        elif variable in study.model.derived:
            variable, given = "derived", {**given, "quantity": variable}
        record = _needs(variable, given, study)
        schema = Schema(replace(study, record=record), realisations=range(1))
        numeric = {v.name: v for v in schema.results if v.dtype != "string"}
        if variable not in numeric:
            raise _unknown_variable(variable, study, list(numeric))
        axes = {c.name: c.values for c in schema.coordinates}
        labels = _labels({dim: axes[dim] for dim in numeric[variable].dims}, given)
    is_stop = variable == "end_time" and bool(study.run.stops)
    return Selection(text, variable, labels, record, is_stop)


class Observed:
    """A selection as a task reads it, from the arrays of a batch."""

    def __init__(self, schema: Schema, selection: Selection | None = None) -> None:
        """By default that of the precision. The study must record what the selection needs."""
        study, model = schema.study, schema.study.model
        selection = selection or _of_precision(study)
        name, labels = selection.variable, selection.labels
        axes = {c.name: c.values.tolist() for c in schema.coordinates if c.name in labels}
        formula = model.observables.get(name) or model.derived.get(str(labels.get("quantity")))
        formula = formula and model.expand(formula)
        function = FUNCTIONS.get(formula.function) if isinstance(formula, Call) else None
        self.variable = name
        self.index = tuple(axes[dim].index(label) for dim, label in labels.items())
        self.time = float(labels.get("time", np.inf))  # by which it is known, unless a passage
        self.is_passage = selection.is_stop or name in ("first_passage", *study.record.first_time)
        self.is_condition = bool(function and function.rule in _CONDITIONS)

    def values(self, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
        """By row and realisation. A passage that has not come is inf.

        It is NaN where `max_events` ended a run before it was known.
        """
        values = arrays[self.variable][np.s_[:, :] + self.index].astype(float)
        reasons = arrays["end_reason"]
        if self.is_passage and self.variable == "end_time":
            values[reasons <= _MAX_EVENTS] = np.inf
        is_known = values < np.inf if self.is_passage else arrays["end_time"] > self.time
        values[(reasons == _MAX_EVENTS) & ~is_known] = np.nan
        return values


def recording_observable(study: Study) -> Study:
    """The study, with the species, levels and outputs that its precision needs in its record.

    Counts and totals are left as they are: a task works out the observable from those, and drops
    them.
    """
    if study.run.precision is None:
        return study
    record, needed = study.record, _of_precision(study).record
    if needed.is_by_species:
        record = replace(record, species=tuple(dict.fromkeys(record.species + needed.species)))
    if passage := needed.first_passage:
        own = record.first_passage or passage
        if own.species != passage.species:
            raise StudyError(
                f"run.precision follows the first passage of {passage.species}, and "
                f"record.first_passage that of {own.species}; a study can follow only one"
            )
        levels = tuple({*own.levels, *passage.levels})
        record = replace(record, first_passage=replace(own, levels=levels))
    if average := needed.time_average:
        names = tuple(dict.fromkeys((record.time_average or average).of + average.of))
        record = replace(record, time_average=replace(average, of=names))
    return study if record == study.record else replace(study, record=record)


def _of_precision(study: Study) -> Selection:
    assert study.run.precision
    with under("run", "precision"):
        plain = replace(study, run=replace(study.run, precision=None))
        return select(study.run.precision.observable, plain)


def _parse(text: str) -> tuple[str, dict[str, str]]:
    call = _CALL.fullmatch(text)
    parts = (call[2] or "").strip().removesuffix(",") if call else ""
    pairs = [_LABEL.fullmatch(part) for part in _COMMA.split(parts)] if parts else []
    labels = {pair[1]: pair[2] for pair in pairs if pair}
    if not call or len(labels) < len(pairs):
        raise StudyError(
            "expected a species, or a variable with each label once, as in "
            "counts(species=N, time=5, x=29). To use a formula, name it under [observables]"
        )
    return call[1], labels


def _needs(variable: str, given: dict[str, str], study: Study) -> Record:
    """The smallest record that holds a variable. Labels that only choose it leave `given`."""
    asked, known = study.record, study.model.species_names
    if variable in ("counts", "totals"):
        species = (_species(given.get("species"), asked.species, known),)
        return Record(species, counts=variable == "counts", totals=variable == "totals")
    if variable == "time_average":
        average = asked.time_average or TimeAverage(asked.species)
        species = (_species(given.get("species"), average.of, known),)
        return Record(species, time_average=replace(average, of=species))
    if variable == "first_passage":
        passage = asked.first_passage
        of = _species(given.pop("species", None), [passage.species] if passage else known, known)
        passage = replace(passage, species=of) if passage else FirstPassage(of)
        if "level" in given:
            passage = replace(passage, levels=(_number("level", given["level"]),))
        return Record(first_passage=passage)
    if variable in asked.first_time:
        return Record(first_time={variable: asked.first_time[variable]})
    if variable in NEED_SETTINGS:
        if getattr(asked, variable) is None:
            raise StudyError(f"the study must say how to measure it, with {variable} in [record]")
        return Record(**{variable: getattr(asked, variable)})
    return Record()


def _species(given: str | None, usual: Sequence[str], known: Sequence[str]) -> str:
    if given is None and len(usual) > 1:
        raise StudyError(f"say which species, as in species={usual[0]}")
    if given is not None and given not in known:
        raise unknown("species", given, known)
    return given or usual[0]


def _unknown_variable(variable: str, study: Study, always: list[str]) -> StudyError:
    if variable in (*_SUMMED, "end_reason", "cpu_time"):
        return StudyError("it is not one number for each realisation; use counts and a statistic")
    settings = [name for name in NEED_SETTINGS if getattr(study.record, name)]
    names = [*study.model.species_names, *study.record.first_time, *always, *settings]
    return unknown("species or variable", variable, [*names, *_SELF_SUFFICIENT])


def _labels(axes: Mapping[str, np.ndarray], given: Mapping[str, str]) -> dict[str, str | float]:
    labels: dict[str, str | float] = {}
    for key, text in given.items():
        dim = _INDICES.get(key, key)
        if dim not in axes:
            choice = suggestion(key, axes) or "; it takes no labels"
            raise StudyError(f"it has no dimension {shown(key)}{choice}")
        if dim in labels:
            raise StudyError(f"give {dim} or i{dim}, not both")
        labels[dim] = _label(key, text, axes[dim])
    for dim, values in axes.items():
        if dim not in labels and len(values) > 1 and dim not in _LAST_BY_DEFAULT:
            raise StudyError(f"say which {dim}, as in {dim}={values[len(values) // 2]}")
    return {dim: labels.get(dim, values[-1].item()) for dim, values in axes.items()}


def _label(key: str, text: str, values: np.ndarray) -> str | float:
    if values.dtype.kind == "U":
        if text not in values:
            raise unknown(key, text, values.tolist())
        return text
    number, among = _number(key, text), np.arange(len(values)) if key in _INDICES else values
    nearest = int(np.abs(among - number).argmin())
    if not np.isclose(number, among[nearest], rtol=1e-12, atol=0):
        raise StudyError(f"the study has no {key} = {text}; the nearest is {among[nearest]:.15g}")
    return values[nearest].item()


def _number(key: str, text: str) -> float:
    try:
        return to_float(float(text))
    except ValueError:
        raise StudyError(f"{key} must be a number, not {shown(text)}") from None
