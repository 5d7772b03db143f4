"""The variables of a study's dataset."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from thetasweep.models.study import Study
from thetasweep.models.variables import (
    CPU_TIME,
    SAMPLE_SIZE,
    Variable,
    in_space,
)


def recorded(study: Study) -> Iterator[Variable]:
    """Every variable except the varied parameters, the user's reductions and `done`."""
    model = study.model
    outputs = study.record.outputs(model)
    for output in outputs:
        for variable in output.variables():
            yield replace(variable, dims=in_space(variable.dims, model.space_dims))
    for name, expression in model.observables.items():
        space = () if model.is_lattice_wide(expression) else model.space_dims
        yield Variable(name, ("time", *space), "float64", name)
    for name in study.record.first_time:
        yield Variable(name, (), "float64", f"time at which {name} first held")
    if any(output.SUMS for output in outputs):
        yield SAMPLE_SIZE
    yield CPU_TIME


def fill_value(dtype: str) -> object:
    """The value that marks work not yet done."""
    if dtype.startswith("float"):
        return float("nan")
    return {"bool": False, "string": ""}.get(dtype, -1)
