"""Every variable that a dataset can hold. docs/dataset.md says the same for users.

A variable's dimensions are the sweep's, then `along` if it has a value for each realisation, then
its own `dims`.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from thetasweep.models.study import Study

REALISATION = "realisation"
# Takes the place of `realisation` in `counts` when only the first few are kept.
KEPT_REALISATION = "kept_realisation"


@dataclass(frozen=True)
class Variable:
    name: str
    dims: tuple[str, ...]
    dtype: str  # NumPy's name for it, or "string"
    long_name: str
    along: str | None = REALISATION


def space_dims(study: Study) -> tuple[str, ...]:
    return ("x", "y", "z")[: len(study.model.shape)]


def recorded(study: Study) -> Iterator[Variable]:
    """The variables with fixed names and a value for each realisation."""
    record, space = study.record, space_dims(study)
    if record.counts:
        along = REALISATION if record.counts_realisations is None else KEPT_REALISATION
        yield Variable("counts", ("time", "species", *space), "int32", "copies", along)
    if record.totals:
        yield Variable("totals", ("time", "species"), "int64", "copies in all sites")
    if record.first_passage:
        name = f"first-passage time of {record.first_passage.species}"
        yield Variable("first_passage", ("level", *space), "float64", name)
    if record.wave_speed:
        name = f"wave speed of {record.wave_speed.species}"
        yield Variable("wave_speed", ("interval",), "float64", name)
    if record.time_average:
        yield Variable("time_average", ("species", *space), "float64", "copies, averaged over time")
    if record.occupancy:
        dims = tuple(f"copies_{species}" for species in record.occupancy.of)
        yield Variable("occupancy", dims, "float64", "time spent at each count")
    if study.model.derived:
        yield Variable("derived", ("time", "quantity", *space), "float64", "value set by a rule")
    yield Variable("events", (), "int64", "events fired")
    yield Variable("end_time", (), "float64", "time at which the realisation ended")
    yield Variable("end_reason", (), "string", "what ended the realisation")


def named(study: Study) -> Iterator[Variable]:
    """The variables that the study itself names: observables and first times."""
    model = study.model
    for name, expression in model.observables.items():
        space = () if model.is_lattice_wide(expression) else space_dims(study)
        yield Variable(name, ("time", *space), "float64", name)
    for name in study.record.first_time:
        yield Variable(name, (), "float64", f"time at which {name} first held")


def varied(name: str, parameter: str) -> Variable:
    return Variable(name, (), "float64", f"{parameter}, as drawn for the realisation")


def summaries(study: Study) -> Iterator[Variable]:
    """The variables with one value for each point. They derive from its ledger."""
    record, space = study.record, space_dims(study)
    if record.moments:
        dims = ("time", "species", *space)
        yield Variable("count_mean", dims, "float64", "mean of the copies", None)
        yield Variable("count_variance", dims, "float64", "variance of the copies", None)
    if record.histogram:
        dims = ("histogram_time", "species", *space, "copies")
        yield Variable("histogram", dims, "int64", "number of realisations", None)
    if record.moments or record.histogram:
        name = "realisations behind the moments and the histogram"
        yield Variable("sample_size", (), "int64", name, None)
    yield Variable("cpu_time", (), "float64", "CPU seconds spent simulating", None)


DONE = Variable("done", (), "bool", "whether the realisation is finished")


def fill_value(dtype: str) -> object:
    """What stands for work not yet done."""
    if dtype.startswith("float"):
        return float("nan")
    return {"bool": False, "string": ""}.get(dtype, -1)
