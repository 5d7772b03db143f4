"""The run's side of the dashboard: an observer that posts to the scheduler from its own thread."""

import contextlib
import importlib
import json
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from thetasweep.pipeline.dashboard import server
from thetasweep.pipeline.dashboard.running_result import RunningResult
from thetasweep.pipeline.dashboard.tiles import Rows, Tiles
from thetasweep.pipeline.errors import PointFailure, name_run
from thetasweep.pipeline.observer import Observer, Overview
from thetasweep.pipeline.stopping import Decision
from thetasweep.pipeline.store.writing.chunks import Chunks
from thetasweep.pipeline.units import Block, Outcome, Span, count_runs

POST_SECONDS = 1.0  # the least between posts
POST_TILES = 40_000  # the pause is that much longer for every so many tiles, whose posts are large
LONGEST_PAUSE = 10.0
SHARE = 0.004  # of the workers' time, which the thread may use
MOST_SHARE = 0.05  # of the client's core
EXTRA_SECONDS = 0.02  # seconds that it may use beyond its share, at the start
EXTRA_IF_RESUMED = 0.3  # and more, to read a resumed run's earlier work
LAST_SECONDS = 1.0  # for which the end of a run waits for the last post; half is for counting
INTERRUPTED_SECONDS = 0.2  # or the end of an interrupted one
ANSWER_SECONDS = 30.0
RATE_SECONDS = 20.0  # over which events a second are averaged
LISTED_FAILURES = 50
MESSAGE_LENGTH = 1000


class Reporter(Observer):
    """An error here, or in the scheduler's page, stops the reports but never the run."""

    def __init__(self, chunks: Chunks | None, say: Callable[[str], None]) -> None:
        self._chunks, self._say, self._id = chunks, say, uuid.uuid4().hex
        self._thread = threading.Thread(target=self._serve, name="thetasweep-reporter", daemon=True)
        self._ended, self._is_on = threading.Event(), False
        self._inbox: deque[tuple[float, Span, np.ndarray]] = deque()  # a part's arrival and events
        self._failed: deque[tuple[Block, Outcome]] = deque()
        self._decisions: deque[tuple[Block, Decision, int]] = deque()
        self._lost: dict[tuple[int, ...], int] = {}  # realisations that a failed point will not run
        self._failures: dict[tuple[Any, ...], PointFailure] = {}
        self._done = self._slots = 0
        self._silent: tuple[str, ...] = ()
        self._error: BaseException | None = None

    def begin(self, overview: Overview) -> None:
        if not server.open_page(overview.client, self._say, say_again=True):
            return
        with self._guarded():
            self._overview, self._tiles = overview, Tiles(overview)
            is_repairing = overview.backend is not None and self._chunks is None
            chunks, tiles = self._chunks, self._tiles
            self._result = None if is_repairing else RunningResult(overview, chunks, tiles)
            self._stages = overview.stages
            self._wanted, self._earlier = int(overview.wanted.sum()), int(overview.earlier.sum())
            self._points, self._date = int(np.count_nonzero(overview.wanted)), time.time()
            self._resumed = sum(stage.worth for stage in self._stages.values())
            self._began = time.monotonic()
            self._counts = deque([(self._began, 0)])  # of events, at times when some came in
            self._latest = self._counts[0]
            self._is_on = True
            self._thread.start()

    def outcome(self, block: Block, outcome: Outcome) -> None:
        """Queue the outcome for the thread. This is called very often, so it does little."""
        if not self._is_on:
            return
        try:
            for part in outcome.parts:
                self._inbox.append((time.monotonic(), part.span, part.events))
                if self._result:
                    self._result.offer(part)
            if outcome.failures:
                self._failed.append((block, outcome))
        except Exception as error:
            self._give_up(error)

    def decision(self, block: Block, decision: Decision, change: int) -> None:
        if self._is_on:
            self._decisions.append((block, decision, change))

    def failure(self, failure: PointFailure) -> None:
        self._failures[tuple(failure.point.values())] = failure

    def workers(self, workers: Any) -> None:
        self._slots, self._silent = workers.slots, workers.silent

    def end(self, error: BaseException | None) -> None:
        self._error, self._last_seconds = error, INTERRUPTED_SECONDS if error else LAST_SECONDS
        self._ended.set()
        if self._is_on:
            self._thread.join(self._last_seconds)

    @contextlib.contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        self._is_on = False
        self._say(f"The page /sweep has stopped following this run, which goes on: {error!r}")

    def _serve(self) -> None:
        with self._guarded():
            importlib.import_module("scipy.special")  # now, so that it is not charged to the thread
            is_known, allowed, then = False, time.thread_time() + EXTRA_SECONDS, time.monotonic()
            allowed += EXTRA_IF_RESUMED if self._earlier else 0

            def may_go_on() -> bool:
                return time.thread_time() < allowed and not self._ended.is_set()

            while self._is_on and not self._ended.is_set():
                self._update(may_go_on)
                is_known = self._post(is_known, is_last=False)
                share = min(SHARE * max(self._slots, 1), MOST_SHARE)
                overrun = (time.thread_time() - allowed) / share
                pause = POST_SECONDS * (1 + self._tiles.size / POST_TILES)
                self._ended.wait(min(pause + max(overrun, 0), LONGEST_PAUSE))
                now = time.monotonic()
                allowed, then = allowed + share * (now - then), now
            if self._is_on:  # the workers are idle now, so no share of their time applies
                deadline = time.monotonic() + self._last_seconds / 2
                self._update(lambda: time.monotonic() < deadline)
                self._post(is_known, is_last=True)

    def _update(self, may_go_on: Callable[[], bool]) -> None:
        tiles = self._tiles
        if parts := [self._inbox.popleft() for _ in range(len(self._inbox))]:
            arrivals, spans, events = zip(*parts, strict=True)
            tiles.add_done(spans)
            self._done += count_runs(spans)
            self._latest = arrivals[-1], self._latest[1] + int(np.concatenate(events).sum())
        for _ in range(len(self._decisions)):
            block, decision, change = self._decisions.popleft()
            self._wanted += change
            tiles.add_wanted(block, change)
            if self._result and decision.is_precise is not None:
                self._result.end_point(block, decision.is_precise, decision.estimate)
        while self._failed:
            block, outcome = self._failed.popleft()
            rows = np.array([failure.row for failure in outcome.failures])
            tiles.set_failed(tiles.locate([Rows(block, rows)])[0])
            for failure in outcome.failures:
                index = self._overview.grid.index(block.place, failure.row)
                lost = int(self._overview.wanted[index]) - failure.realisation
                self._lost[index] = max(self._lost.get(index, 0), lost)
        shares: list[tuple[int, float]] = []
        for first, stage in self._stages.copy().items():
            rows = np.array([p.row for p in stage.positions], int)
            found, _ = tiles.locate([Rows(first.block, rows)])
            shares += zip(found.tolist(), (p.share for p in stage.positions), strict=True)
        tiles.set_under_way(shares)
        if self._result:
            self._result.work(may_go_on)

    def _post(self, is_known: bool, is_last: bool) -> bool:
        """Send an update, and return whether the scheduler knows this run."""
        backend = self._overview.backend
        store = str(backend.location) if backend else ""
        message = {
            "run": self._id,
            "store": store,
            "outline": "" if is_known else json.dumps(self._outline(store)),
            "summary": json.dumps(self._summary(is_last)),
            "pages": self._tiles.stale_pages(),
        }
        try:
            was_taken = server.post(self._overview.client, ANSWER_SECONDS, **message)
        except Exception:  # the run itself reports a scheduler that is gone
            return is_known
        self._tiles.mark(stale=not was_taken)
        return was_taken

    def _outline(self, store: str) -> dict[str, Any]:
        result, run = self._result, self._overview.schema.study.run
        return self._tiles.outline() | {
            "title": self._overview.schema.study.title,
            "store": store,
            "began": self._date,
            "earlier": self._earlier,
            "realisations": result and result.realisations,
            "measure": result and result.measure.label,
            "statistic": result and result.measure.statistic,
            "precision": result and run.precision and str(run.precision),
            "limit": run.realisations,
            "most": result and result.most,
        }

    def _summary(self, is_last: bool) -> dict[str, Any]:
        stages, failures = list(self._stages.values()), list(self._failures.values())
        elapsed, done = time.monotonic() - self._began, self._earlier + self._done
        worth = min(done + sum(stage.worth for stage in stages), self._wanted)
        verdicts = self._tiles.verdicts
        gained = worth - self._earlier - self._resumed
        left = max(self._wanted - worth - sum(self._lost.values()), 0)
        ending = "stopped" if self._error else "failed" if failures else "finished"
        reason = "Interrupted." if isinstance(self._error, KeyboardInterrupt) else self._error
        return {
            "state": ending if is_last else "running",
            "error": str(reason or "")[:MESSAGE_LENGTH],
            "done": done,
            "wanted": self._wanted,
            "precise": verdicts[True],
            "missed": verdicts[False],
            "undecided": self._points - verdicts.total() - len(failures),
            "share": worth / self._wanted,
            "under_way": sum(len(stage.positions) for stage in stages),
            "elapsed": elapsed,
            "left": elapsed * left / gained if gained > 0 and self._slots else None,
            "events": self._latest[1],
            "rate": self._latest[1] / elapsed if is_last else self._rate(),
            "silent": self._silent,
            "is_behind": bool(self._result and self._result.is_behind),
            "failed": len(failures),
            "failures": [
                [name_run(failure.point, failure.realisation), failure.message[:MESSAGE_LENGTH]]
                for failure in failures[:LISTED_FAILURES]
            ],
        }

    def _rate(self) -> float | None:
        """Events a second, between the ends of two batches, since only then are events counted."""
        counts, (now, events) = self._counts, self._latest
        if now > counts[-1][0]:
            counts.append((now, events))
        window = max(RATE_SECONDS, (now - self._began) / 10)  # a long run may have long batches
        while len(counts) > 2 and now - counts[1][0] > window:
            counts.popleft()
        then, before = counts[0]
        return (events - before) / (now - then) if now > then and self._slots else None
