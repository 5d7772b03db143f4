"""The terms in which an output is declared: variables, and the labels of their dimensions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

REALISATION = "realisation"
# Takes the place of `realisation` in `counts` when only the first few are kept.
KEPT_REALISATION = "kept_realisation"
SAMPLE = "sample"
DATE, DATE_MEANING = "date", "run.origin + time"
SPACE = "..."  # in a declaration, stands for `Model.space_dims`


@dataclass(frozen=True)
class Variable:
    """Its dimensions are the sweep's, then `along`, then its own `dims`."""

    name: str
    dims: tuple[str, ...]
    dtype: str  # NumPy's name for it, or "string"
    long_name: str = ""
    along: str | None = REALISATION  # None if it has one value for each point
    initial: float = 0  # its value before a kernel writes to it


@dataclass(frozen=True, eq=False)
class Coordinate:
    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    long_name: str


def axis(name: str, values: Any, long_name: str, dtype: Any = None) -> Coordinate:
    return Coordinate(name, (name,), np.asarray(values, dtype), long_name)


def in_space(dims: tuple[str, ...], space: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(name for dim in dims for name in (space if dim == SPACE else [dim]))


# These are the pipeline's, and no kernel fills them.
DONE = Variable("done", (), "bool", "whether the realisation is finished")
CPU_TIME = Variable("cpu_time", (), "float64", "CPU seconds spent simulating", None)
SAMPLE_SIZE = Variable(
    "sample_size", (), "int64", "realisations behind the moments and the histogram", None
)
# A run to a precision has these too.
OBSERVED = Variable("precision_observable", (), "float64")
PRECISE = Variable("precise", (), "bool", "whether the point reached the study's precision", None)
