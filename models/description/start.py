"""A start from the counts in a store. `pipeline.starts` reads them."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from thetasweep.models.description.model import ModelDescription, parameter_values
from thetasweep.models.description.sweep import Samples, Sweep, parameter_of
from thetasweep.models.errors import StudyError, shown
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.nodes import Expression
from thetasweep.models.parsing.convert import named, optional, to_float, to_time
from thetasweep.models.parsing.fields import (
    Given,
    MaybeReal,
    MaybeText,
    Named,
    NumberLike,
    default,
    frozen,
    if_set,
)


@dataclass(frozen=True, eq=False)
class StoredCounts:
    counts: np.ndarray  # by point of `sweep`, flat; then realisation, species and site
    species: tuple[str, ...]
    sweep: Sweep


def _to_location(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise StudyError(f"expected a store's path or an s3:// address, not {shown(value)}")
    return os.fspath(value)


@frozen
class Start:
    """Realisation r begins from the stored counts of realisation r, modulo their number."""

    store: Annotated[Given[str, os.PathLike[str]], _to_location]
    time: Annotated[MaybeReal, optional(to_time)] = default(None)  # by default, the store's last
    # Values of the store's sweep to start from, whatever this study's own are.
    point: Annotated[Named[float, NumberLike], named(to_float)] = if_set({})
    digest: MaybeText = None  # of the counts. A run fills it in, and refuses others
    stored: StoredCounts | None = field(default=None, init=False, repr=False, compare=False)

    @property
    def found(self) -> StoredCounts:
        if self.stored is None:
            raise StudyError(f"the start in {self.store} has not been read; ts.run does that")
        return self.stored

    def places(
        self,
        model: ModelDescription,
        theta: Expression,
        points: Mapping[str, Any],
        rows: np.ndarray | None = None,
    ) -> np.ndarray:
        """For each of a study's points, the flat index of the stored point that it starts from."""
        sweep, count = self.found.sweep, max(map(np.size, points.values()), default=1)
        parameters = parameter_values(model, points)

        def wanted(key: str) -> list[float]:
            value: Any = self.point.get(key, points.get(key))
            if value is None and key == "theta":
                value = evaluate(theta, {"h": model.spacing, **parameters})
            elif value is None:
                value = parameters.get(parameter_of(key))
            if value is None:
                raise StudyError(
                    f"the store sweeps {key}, which has no value here; choose one with "
                    f"point = {{ {key} = ... }}"
                )
            return np.broadcast_to(value, count).tolist()

        flat = np.zeros(count, np.int64)
        for dimension, values in sweep.items():
            if len(values) > 1 or not points.keys().isdisjoint(sweep.along(dimension)):
                own = rows if isinstance(values, Samples) else None
                keys = list(sweep.along(dimension))
                found = _find(sweep, dimension, list(zip(*map(wanted, keys), strict=True)), own)
                flat = flat * len(values) + found
        return flat


def _find(
    sweep: Sweep, dimension: str, wanted: list[tuple[float, ...]], rows: np.ndarray | None
) -> list[int]:
    """The index of each wanted point along a dimension of the stored sweep.

    Where rows of samples repeat, the row with the point's own number is preferred.
    """
    columns, found = sweep.along(dimension), []
    for number, values in enumerate(wanted):
        index = -1 if rows is None else int(rows[number])
        is_row = 0 <= index < len(sweep[dimension])
        if not is_row or values != tuple(column[index] for column in columns.values()):
            index = sweep.indices[dimension].get(values, -1)
        if index < 0:
            place = ", ".join(f"{k} = {v:.12g}" for k, v in zip(columns, values, strict=True))
            raise StudyError(
                f"the store has no point at {place}; add it there, or choose one for all with "
                f"point = {{ {next(iter(columns))} = ... }}"
            )
        found.append(index)
    return found
