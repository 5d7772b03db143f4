"""What goes wrong while a study runs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from thetasweep.models.errors import Explained, StudyError

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class PointFailure:
    """A point that could not be simulated."""

    point: Mapping[str, float]  # its labels in the dataset
    realisation: int
    message: str

    def __str__(self) -> str:
        return f"{name_run(self.point, self.realisation)}: {self.message}"


def name_run(point: Mapping[str, float], realisation: int) -> str:
    labels = [f"{name} = {value:.12g}" for name, value in point.items()]
    return ", ".join([*labels, f"realisation {realisation}"])


class RunError(Explained, RuntimeError):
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


class Damage(StudyError):
    """An object of a store is missing, or is not what was written."""

    MISSING = "is missing"
    RELABELLED = "holds other labels than the store's"
    BEHIND = "is behind its ledger"  # as a killed run may leave `done`

    def __init__(self, location: str, name: str, problem: str = "is damaged") -> None:
        """`name` is the object's key within the store."""
        super().__init__(location, name, problem)
        self.location, self.name, self.problem = location, name, problem

    @property
    def is_absence(self) -> bool:
        return self.problem in (self.MISSING, self.BEHIND)

    def __str__(self) -> str:
        return f"{self.location}/{self.name} {self.problem}. {how_to_mend([self])}"


def how_to_mend(faults: Sequence[Damage]) -> str:
    if all(fault.is_absence for fault in faults):
        return "Run the store's study again to restore it."
    return "Run the store's study again with --verify (verify=True in Python) to restore it."


def list_faults(faults: Sequence[Damage], most: int = 10) -> str:
    lines = [f"  {fault.name} {fault.problem}" for fault in faults[:most]]
    if len(faults) > most:
        lines.append(f"  and {len(faults) - most:,} more")
    return "\n".join(lines)


def list_failures(failures: Sequence[PointFailure], most: int = 10) -> str:
    lines = [f"{len(failures):,} point{'s' if len(failures) > 1 else ''} failed:"]
    lines += [f"  {failure}" for failure in failures[:most]]
    if len(failures) > most:
        lines.append(f"  and {len(failures) - most:,} more")
    return "\n".join(lines)
