"""The interface through which a progress bar or the dashboard follows a run."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.errors import PointFailure
from thetasweep.pipeline.stopping import Decision
from thetasweep.pipeline.store.backend import Backend
from thetasweep.pipeline.units import Block, Grid, Outcome, RunKey, Stage


class Workers(NamedTuple):
    slots: int  # how many tasks they can run at once
    silent: tuple[str, ...] = ()  # those that have stopped answering, and are not counted


@dataclass(frozen=True)
class Overview:
    """A run as its work begins. The schema is that of the whole store, which may hold more."""

    schema: Schema
    grid: Grid  # `grid.view(array, block)` finds a block's rows in the two arrays below
    wanted: np.ndarray  # realisations, by point. In a run to a precision, the latest guess
    earlier: np.ndarray  # those of them that were done already
    stages: dict[RunKey, Stage]  # of the long batches under way; the run keeps it up to date
    backend: Backend | None  # of the store
    client: Any  # the `distributed.Client`, or None


class Observer:
    """Is told of a run's progress. Calls come from one thread at a time, and must return soon."""

    def begin(self, overview: Overview) -> None:
        pass

    def outcome(self, block: Block, outcome: Outcome) -> None:
        """A task has returned. Values that it wrote to the store itself are not included."""

    def decision(self, block: Block, decision: Decision, change: int) -> None:
        """A point that runs to a precision was judged. Its entry in `wanted` has changed so."""

    def failure(self, failure: PointFailure) -> None:
        """A point has failed, or has failed again at an earlier realisation."""

    def workers(self, workers: Workers) -> None:
        """The workers have changed."""

    def tick(self) -> None:
        """Called several times a second, or more often."""

    def end(self, error: BaseException | None) -> None:
        """Called however the run ends. Points may have failed without an error."""
