"""Long batches: reporting their progress, saving checkpoints, and resuming from those."""

from __future__ import annotations

import math
import numbers
import time
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.models.errors import StudyError
from thetasweep.pipeline.execution.context import Caller, RunContext
from thetasweep.pipeline.store.format.checkpoints import name_of
from thetasweep.pipeline.units import Paused, Position, Span, Stage

if TYPE_CHECKING:
    from thetasweep.kernels.session import Session

# By default the seconds between checkpoints double from the first to the last, so that a worker
# with a short life still adds something.
FIRST_INTERVAL, LAST_INTERVAL = 10.0, 120.0
SAVING_SHARE = 0.01  # the most of the time that they take by default
BYTES_A_SECOND = 2e8  # a guess, used until the first checkpoint has been timed
LEAST_SECONDS_TO_SAVE = 0.5  # of unsaved work, for which a task that is stopped saves
SENT_BYTES = 2**23  # a larger snapshot is not handed back through the client


def check_interval(seconds: object) -> None:
    is_number = isinstance(seconds, numbers.Real) and not isinstance(seconds, bool)
    if seconds is not None and not (is_number and float(seconds) >= 0):  # type: ignore[arg-type]
        raise StudyError(f"checkpoint must be a number of seconds, 0 or more, not {seconds!r}")


class Checkpointer:
    def __init__(
        self, context: RunContext, caller: Caller, span: Span, session: Session, seconds: float
    ) -> None:
        """`seconds` is the time between reports of progress."""
        self._context, self._caller, self._span, self._session = context, caller, span, session
        self._checkpoints, self._name = context.checkpoints, name_of(span.first)
        self._began = self._saved_at = time.perf_counter()
        self._report_seconds, self._reported_at = seconds, -math.inf
        self._saving_seconds: float | None = None  # that the last save took
        self._saved_worth = 0.0
        self.is_saved = False

    @staticmethod
    def has_checkpoint(context: RunContext, span: Span) -> bool:
        label = context.checkpoints and context.checkpoints.label(name_of(span.first))
        return bool(label and _is_of(label, span, span.runs))

    def resume(self, work: Span | Paused) -> None:
        """Continue from the furthest valid snapshot, if there is one."""
        self._session.stop_at(work.runs)
        if isinstance(work, Paused) and work.state:
            self._session.restore(work.state)
        self._catch_up()

    def is_due(self) -> bool:
        return time.perf_counter() - self._saved_at >= self._interval()

    def save_and_report(self, is_stopping: bool) -> None:
        now = time.perf_counter()
        may_save = is_stopping and math.isfinite(self._interval())
        if self.is_due() or (may_save and now - self._saved_at > LEAST_SECONDS_TO_SAVE):
            self._save()
        elif self._reported_at < 0:
            self._catch_up()  # the worker that had it last may have saved it since this began
        if now - self._reported_at >= self._report_seconds:
            self._reported_at = now
            self._caller.report([self._stage().to_plain(), self._saved_worth])

    def pause(self, stays_here: bool) -> Paused:
        if stays_here:
            return Paused(self._span, self._session.runs, self._stage(), session=self._session)
        state = self._session.snapshot()
        paused = Paused(self._span, self._session.runs, self._stage(), state)
        return paused if len(state) <= SENT_BYTES else replace(paused, state=None)

    def _interval(self) -> float:
        if self._checkpoints is None:
            return math.inf
        if self._context.checkpoint_seconds is not None:
            return self._context.checkpoint_seconds
        usual = min(max(self._saved_at - self._began, FIRST_INTERVAL), LAST_INTERVAL)
        if self._saving_seconds is None:
            if time.perf_counter() - self._began < usual:
                return usual
            self._saving_seconds = self._context.uncompiled().state_bytes / BYTES_A_SECOND
        return max(usual, self._saving_seconds / SAVING_SHARE)

    def _save(self) -> None:
        assert self._checkpoints
        began, session = time.perf_counter(), self._session
        if not self._catch_up():
            stage, state = self._stage(), session.snapshot(self._checkpoints.owner)
            self._checkpoints.save(Paused(self._span, session.runs, stage, state))
            self._saved_worth, self.is_saved = stage.worth, True
        self._saved_at = time.perf_counter()
        self._saving_seconds = self._saved_at - began

    def _catch_up(self) -> bool:
        """Jump to the store's checkpoint, if that is further on."""
        checkpoints, session = self._checkpoints, self._session
        label = checkpoints and checkpoints.label(self._name)
        if not (checkpoints and label and _is_of(label, self._span, session.runs)):
            return False
        self.is_saved = True
        if label.stage.worth <= session.worth():
            return False
        state = checkpoints.state(self._name)
        if not (state and session.restore(state, checkpoints.owner)):
            checkpoints.remove(self._name)
            return False
        self._saved_worth = session.worth()
        return True

    def _stage(self) -> Stage:
        span, positions = self._span, []
        for run, clock, share in self._session.under_way():
            row, column = divmod(run, len(span.realisations))
            positions.append(Position(int(span.rows[row]), span.realisations[column], clock, share))
        return Stage(self._session.worth(), positions)


def _is_of(label: Paused, span: Span, runs: int) -> bool:
    same = (label.runs, label.span.realisations) == (runs, span.realisations)
    return same and np.array_equal(label.span.rows, span.rows)
