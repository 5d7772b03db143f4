"""What goes wrong while a study runs."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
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


def name_point(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.12g}" for name, value in point.items())


def name_run(point: Mapping[str, float], realisation: int) -> str:
    return f"{name_point(point)}{', ' * bool(point)}realisation {realisation}"


class RunError(Explained, RuntimeError):
    """A run did not finish.

    `failures` lists the points that failed, if that was the cause. `dataset` holds what was done,
    with NaN in the gaps; it is None if the run ended before any work.
    """

    def __init__(
        self, message: str, dataset: xr.Dataset | None = None, failures: Sequence[PointFailure] = ()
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
        return f"{self.location}/{self.name} {self.problem}. {how_to_repair([self])}"


@contextlib.contextmanager
def noting(faults: list[Damage] | None) -> Iterator[None]:
    """Add any Damage to a list, and go on. With no list, it is raised."""
    try:
        yield
    except Damage as fault:
        if faults is None:
            raise
        faults.append(fault.with_traceback(None))


def how_to_repair(faults: Sequence[Damage]) -> str:
    if all(fault.is_absence for fault in faults):
        return "Run the store's study again to restore it."
    return "Run the store's study again with --verify (verify=True in Python) to restore it."


def listed(items: Sequence[object], most: int = 10, more: str = "more") -> str:
    """An indented line for each of the first items, and one that counts the rest."""
    rest = [f"and {len(items) - most:,} {more}"] if len(items) > most else []
    return "\n".join(f"  {item}" for item in [*items[:most], *rest])


def list_faults(faults: Sequence[Damage], most: int = 10) -> str:
    return listed([f"{fault.name} {fault.problem}" for fault in faults], most)


def list_failures(failures: Sequence[PointFailure]) -> str:
    return f"{len(failures):,} point{'s' * (len(failures) > 1)} failed:\n{listed(failures)}"
