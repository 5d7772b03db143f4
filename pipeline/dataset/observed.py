"""The observable of a run to a precision: what it needs recorded, and its value in each run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from thetasweep.models.errors import StudyError, under
from thetasweep.models.expression.functions import FUNCTIONS, Rule
from thetasweep.models.expression.nodes import Call
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.dataset.selection import Selection, select

_MAX_EVENTS = 1  # its place in `Run.end_reasons`; the stops come after it


@dataclass(frozen=True)
class Observed:
    variable: str
    index: tuple[int, ...]  # into the variable's own dimensions
    time: float  # by which it is known, unless it is a passage
    is_passage: bool
    is_condition: bool  # whether it can only be 0 or 1

    @classmethod
    def of(cls, schema: Schema, selection: Selection | None = None) -> Self:
        """By default that of the precision. The study must record what the selection needs."""
        study, model = schema.study, schema.study.model
        selection = selection or _selection(study)
        name, labels = selection.variable, selection.labels
        axes = {c.name: c.values.tolist() for c in schema.coordinates if c.name in labels}
        formula = model.observables.get(name) or model.derived.get(str(labels.get("quantity")))
        formula = formula and model.expand(formula)
        function = FUNCTIONS.get(formula.function) if isinstance(formula, Call) else None
        return cls(
            name,
            tuple(axes[dim].index(label) for dim, label in labels.items()),
            float(labels.get("time", np.inf)),
            selection.is_stop or name in ("first_passage", *study.record.first_time),
            bool(function and function.rule in (Rule.ORDER, Rule.EQUALITY, Rule.LOGIC)),
        )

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
    record, needed = study.record, _selection(study).record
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


def _selection(study: Study) -> Selection:
    assert study.run.precision
    with under("run", "precision"):
        plain = replace(study, run=replace(study.run, precision=None))
        return select(study.run.precision.observable, plain)
