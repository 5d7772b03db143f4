"""Cutting the missing work into tasks, a few at a time, by what earlier tasks measured."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from thetasweep.pipeline.execution.worker import largest_batch
from thetasweep.pipeline.units import Block, Outcome, Span, without_rows

TASK_SECONDS = 1.0
TASKS_A_SECOND = 50  # on a large cluster, tasks grow longer so that the scheduler sees no more
SHORTEST_TASK = 0.05  # seconds; the last work is not shared out more finely than this
SUMS_A_SECOND = 1e8  # bytes; tasks also grow longer if their sums would swamp the client


@dataclass
class _Measure:
    runs: int = 0
    cost: float = 0.0  # seconds for each run, lately


class Planner:
    """Holds only the blocks in progress, so its memory does not grow with the study."""

    def __init__(
        self, blocks: Iterator[list[Span]], runs: int, width: int, most: int, sums: int = 0
    ) -> None:
        """`width` and `most` are the least runs worth a task, and the most that fit in one.

        `sums` is the size of the sums that a task returns for a point.
        """
        self._rate = min(TASKS_A_SECOND, SUMS_A_SECOND / max(sums, 1))
        self.runs_left = runs
        self._blocks = blocks
        self._width, self._most = width, max(most, width)
        self._waiting: deque[Span] = deque()
        self._unfinished: dict[Block, int] = {}
        self._failed: dict[Block, list[int]] = {}
        self._measures: dict[tuple[int, ...], _Measure] = {}

    def task_seconds(self, slots: int) -> float:
        return max(TASK_SECONDS, slots / self._rate)

    def take(self, slots: int) -> tuple[Span, int] | None:
        """The next task's work and the size of its first batch, if any work is waiting."""
        if not self._waiting and (spans := next(self._blocks, None)):
            self._unfinished[spans[0].block] = sum(span.runs for span in spans)
            self._waiting.extend(spans)
        if not self._waiting:
            return None
        span = self._waiting.popleft()
        measure = self._measures.get(span.block.place, _Measure())
        span, rest = span.split(self._size(measure, slots))
        self._waiting.extendleft(reversed(rest))
        return span, min(span.runs, largest_batch(measure.runs))

    def settle(self, span: Span, outcome: Outcome) -> bool:
        """Take back what a task left. True if that was the end of its block."""
        block = span.block
        if outcome.runs:
            measure = self._measures.setdefault(block.place, _Measure())
            measure.runs += outcome.runs
            measure.cost = outcome.cost
        self._waiting.extendleft(reversed(outcome.left))
        closed = span.runs - sum(left.runs for left in outcome.left)
        if outcome.failures:
            self._failed.setdefault(block, []).extend(f.row for f in outcome.failures)
        if block in self._failed:
            closed += self._drop_failed(block)
        self.runs_left -= closed
        self._unfinished[block] -= closed
        if self._unfinished[block]:
            return False
        del self._unfinished[block]
        self._failed.pop(block, None)
        if len(self._measures) > len(self._unfinished) + 16:
            places = {block.place, *(other.place for other in self._unfinished)}
            self._measures = {p: m for p, m in self._measures.items() if p in places}
        return True

    def _size(self, measure: _Measure, slots: int) -> int:
        # Towards the end tasks shrink, so that the workers finish together.
        runs = self.runs_left / (2 * slots - 1)
        if measure.cost:
            runs = max(runs, SHORTEST_TASK / measure.cost)
            runs = min(runs, 0.9 * self.task_seconds(slots) / measure.cost)
        return math.ceil(min(runs, self._most) / self._width) * self._width

    def _drop_failed(self, block: Block) -> int:
        """Give up the waiting work at a block's failed rows, and count its runs."""
        ours = [span for span in self._waiting if span.block == block]
        kept = without_rows(ours, self._failed[block])
        self._waiting = deque([*kept, *(span for span in self._waiting if span.block != block)])
        return sum(span.runs for span in ours) - sum(span.runs for span in kept)
