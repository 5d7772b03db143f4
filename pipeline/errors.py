"""What goes wrong while a study runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class PointFailure:
    """A point that could not be simulated."""

    point: Mapping[str, float]  # its labels in the dataset
    realisation: int
    message: str

    def __str__(self) -> str:
        labels = [f"{name} = {value:.12g}" for name, value in self.point.items()]
        return f"{', '.join([*labels, f'realisation {self.realisation}'])}: {self.message}"


class RunError(RuntimeError):
    """A run did not finish.

    `failures` lists the points that failed, if that was the cause. `dataset` holds what was done,
    with NaN in the gaps; it is None if the run ended before any work.
    """

    def __init__(
        self,
        message: str,
        dataset: xr.Dataset | None = None,
        failures: Sequence[PointFailure] = (),
    ) -> None:
        super().__init__(message)
        self.dataset = dataset
        self.failures = tuple(failures)


def list_failures(failures: Sequence[PointFailure], most: int = 10) -> str:
    lines = [f"{len(failures):,} point{'s' if len(failures) > 1 else ''} failed:"]
    lines += [f"  {failure}" for failure in failures[:most]]
    if len(failures) > most:
        lines.append(f"  and {len(failures) - most:,} more")
    return "\n".join(lines)
