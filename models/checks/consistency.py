"""Checks that a study's run, record and sweep fit its model and each other."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from thetasweep.models.checks.scope import CONDITION, Reads, Use, check_use, forbid, model_uses
from thetasweep.models.errors import StudyError, suggestion, under, unknown
from thetasweep.models.expression.nodes import names
from thetasweep.models.inputs.coerce import distinct
from thetasweep.models.record import Condition, Record
from thetasweep.models.sweep import sweep_columns, sweep_key, swept_parameters

if TYPE_CHECKING:
    from thetasweep.models.study import Study

# The dataset's own variables and dimensions.
DATASET_NAMES = frozenset(
    """copies count_mean count_variance counts cpu_time derived done end_reason end_time events
    first_passage histogram histogram_time inside interval kept_realisation level occupancy quantity
    realisation sample sample_size species theta time time_average totals wave_speed
    x y z""".split()
)
# Zarr's own files, and the names that Windows will not give a folder.
_UNSTORABLE = frozenset(
    ("zarr.json", "con", "prn", "aux", "nul", *(p + n for p in ("com", "lpt") for n in "123456789"))
)


def resolve_record(study: Study) -> Record:
    """The study's record, checked against its model and times, with the defaults filled in."""
    record, known, times = study.record, study.model.species_names, study.run.times
    with under("species"):
        _require_species(record.species, study)
    record = replace(record, species=record.species or known)
    if histogram := record.histogram:
        with under("histogram", "times"):
            chosen = distinct(_recorded_time(time, times) for time in histogram.times)
        record = replace(record, histogram=replace(histogram, times=chosen or times))
    if average := record.time_average:
        with under("time_average"):
            _check_window(average.of, average.start, study)
            if left_out := set(average.of) - set(record.species):
                raise StudyError(f"{min(left_out)!r} is not among record.species; add it there")
        record = replace(record, time_average=replace(average, of=average.of or record.species))
    if record.occupancy:
        with under("occupancy"):
            _check_window(record.occupancy.of, record.occupancy.start, study)
    if record.first_passage:
        with under("first_passage", "species"):
            _require_species([record.first_passage.species], study)
    if record.wave_speed:
        with under("wave_speed"):
            _require_species([record.wave_speed.species], study)
            if study.model.lattice is None or len(times) < 2:
                raise StudyError("a speed needs a [lattice], and two recorded times or more")
    return record


def _require_species(chosen: Iterable[str], study: Study) -> None:
    model, known = study.model, set(study.model.species_names)
    for name in chosen:
        if name in model.observables:
            raise StudyError(
                f"takes species, but {name!r} is an observable, which is always recorded under its "
                "own name; to time its passage, use first_time"
            )
        if name not in known:
            raise unknown("species", name, model.species_names)


def _recorded_time(time: float, times: tuple[float, ...]) -> float:
    after = bisect_left(times, time)
    nearest = min(times[max(after - 1, 0) : after + 1], key=lambda t: abs(t - time))
    if not math.isclose(time, nearest, rel_tol=1e-12):
        raise StudyError(f"{time:.15g} is not among run.times; the nearest is {nearest:.15g}")
    return nearest


def _check_window(species: tuple[str, ...], start: float, study: Study) -> None:
    with under("of"):
        _require_species(species, study)
    with under("from"):
        if start >= study.run.times[-1]:
            raise StudyError(f"must be before the last time, {study.run.times[-1]:g}")


def conditions(study: Study) -> Iterator[tuple[str, Condition]]:
    """The stops and first times, each with its key."""
    for name, condition in study.run.stops.items():
        yield "run.stop" if name == "stop" else f"run.stop.{name}", condition
    for name, condition in study.record.first_time.items():
        yield f"record.first_time.{name}", condition


def _own_uses(study: Study) -> Iterator[Use]:
    yield Use("run.theta", study.run.theta, Reads.PARAMETERS)
    for key, condition in conditions(study):
        yield Use(f"{key}.when", condition.when, CONDITION)
        yield Use(f"{key}.where", condition.where, Reads.SITES)
    if study.record.wave_speed:
        yield Use("record.wave_speed.behind", study.record.wave_speed.behind, Reads.PARAMETERS)


def study_uses(study: Study) -> Iterator[Use]:
    """Every expression of a study."""
    yield from model_uses(study.model)
    yield from _own_uses(study)


def check_study(study: Study) -> None:
    model = study.model
    for use in _own_uses(study):
        check_use(model, use)
    with under("run", "theta"):
        forbid(study.run.theta, model.followers(model.vary), "[vary]")
    with under("sweep"):
        _check_sweep(study)
    if model.lattice and model.lattice.mask is not None:
        with under("lattice", "mask"):
            forbid(model.lattice.mask, model.followers(swept_parameters(study.sweep)), "[sweep]")
    _check_variable_names(study)


def _check_sweep(study: Study) -> None:
    model = study.model
    for key, (dimension, _) in sweep_columns(study.sweep).items():
        if key == "theta":
            continue
        name = key.removeprefix("parameters.")
        with under(*[dimension][: dimension == "sample"]):
            if name in model.vary and name not in names(model.vary[name]):
                raise StudyError(
                    f"[vary] draws {name!r} without reading it, so sweeping it would do nothing"
                )
            if name not in model.parameters:
                advice = suggestion(key, ("theta", *map(sweep_key, model.parameters)))
                if name in model.species_names:
                    advice = f"; to sweep how {name} starts, make its `initial` a parameter"
                elif name == "h" or not advice.endswith("?"):
                    advice = "; only theta and the names under [parameters] can be swept"
                    advice += ", and columns = [...] picks those" * (dimension == "sample")
                raise StudyError(f"unknown parameter {name!r}{advice}")


def _check_variable_names(study: Study) -> None:
    """Each of these is a variable of the dataset, and so a folder, where case may not count."""
    model = study.model
    taken = dict.fromkeys(DATASET_NAMES, "a name of the dataset's own")
    for name in (*model.vary, *swept_parameters(study.sweep)):
        taken[f"param_{name}".casefold()] = f"the name that the dataset may give {name!r}"
    for name in model.species_names:
        taken[f"copies_{name}".casefold()] = "a dimension of occupancy"
    for name in model.vary:
        taken.setdefault(name.casefold(), f"vary.{name}")
    tables = {"observables": model.observables, "record.first_time": study.record.first_time}
    for key, table in tables.items():
        for name in table:
            with under(key, name):
                _claim(name, taken, key)


def _claim(name: str, taken: dict[str, str], key: str) -> None:
    folded = name.casefold()
    if folded in taken:
        raise StudyError(f"{name!r} clashes, ignoring case, with {taken[folded]}; rename it")
    if folded in _UNSTORABLE or name.startswith("_") or len(name.encode()) > 240:
        raise StudyError(f"{name!r} cannot name a variable in a store; rename it")
    taken[folded] = f"{key}.{name}"
