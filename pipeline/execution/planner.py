"""Cutting the missing work into tasks, a few at a time, by what earlier tasks measured."""

import math
from collections import deque
from collections.abc import Iterator, Sequence

from thetasweep.pipeline.execution.worker import largest_batch
from thetasweep.pipeline.units import Block, Outcome, Paused, Span, count_runs, without_rows

TASK_SECONDS = 1.0
TASKS_A_SECOND = 25  # on a large cluster, tasks grow longer so that the scheduler sees no more
SHORTEST_TASK = 0.05  # seconds; the last work is not shared out more finely than this
FINAL_RATE_FACTOR = 4  # at the end, the scheduler may see this many times its usual tasks
LAST_ROUNDS = 4  # a task's set time fits this many times into the time that is left
SUMS_A_SECOND = 1e8  # bytes; tasks also grow longer if the client would receive more sums

Work = Span | Paused


class Planner:
    """Holds only the blocks in progress, so its memory does not grow with the study."""

    def __init__(
        self,
        blocks: Iterator[Sequence[Work]],
        runs: int,
        width: int,
        most: int,
        sums: int = 0,
        most_blocks: int = 1,
    ) -> None:
        """`width` and `most` are the least runs worth a task, and the most that fit in one.

        `sums` is the size of the sums that a task returns for a point.
        """
        self._rate = min(TASKS_A_SECOND, SUMS_A_SECOND / max(sums, 1))
        self.runs_left, self._runs_out = runs, 0
        self._blocks, self._most_blocks = blocks, most_blocks
        self._width, self._most = width, max(most, width)
        self._waiting: deque[Work] = deque()
        self._unfinished: dict[Block, int] = {}
        self._failed: dict[Block, list[int]] = {}
        self._costs: dict[tuple[int, ...], float] = {}  # seconds for each run at a place, lately
        self._latest_cost = 0.0  # at any place: the guess for one that has not been tried
        self._measured, self._seconds = 0, 0.0

    def task_seconds(self, slots: int) -> float:
        """How long a task should take. Less near the end, where a slow one would delay all."""
        usual = slots / self._rate
        if left := self.runs_left * max(self._latest_cost, self._mean_cost()) / slots:
            usual = min(usual, max(left / LAST_ROUNDS, usual / FINAL_RATE_FACTOR))
        return max(TASK_SECONDS, usual)

    def first_batch(self) -> int:
        return largest_batch(self._measured)

    def remaining(self) -> tuple[float, int]:
        """The seconds of work that are left, or 0 if unknown, and the most tasks they can make."""
        return self.runs_left * self._mean_cost(), math.ceil(self.runs_left / self._width)

    def take(self, slots: int) -> list[Work]:
        """The next task's work, if any is waiting. Short blocks share a task."""
        taken: list[Work] = []
        room = 1.0  # the share of the task that is still free
        while len(taken) < self._most_blocks and (work := self._next()):
            size = self._size(work.block, slots)
            runs = math.ceil(room * size / self._width) * self._width
            if taken and (isinstance(work, Paused) or (room < 0.5 and work.runs > runs)):
                break
            self._waiting.popleft()
            if isinstance(work, Span):
                work, rest = work.split(runs)
                self._waiting.extendleft(reversed(rest))
            taken.append(work)
            room -= work.runs / size
            if isinstance(work, Paused) or room <= 0 or not self._latest_cost:
                break
        self._runs_out += count_runs(taken)
        return taken

    def settle(self, work: Work, outcome: Outcome) -> bool:
        """Record a task's outcome, and queue what it left. True if its block is now finished."""
        block = work.block
        if outcome.cost:
            self._costs[block.place] = self._latest_cost = outcome.cost
            self._measured += max(outcome.runs, 1)
            self._seconds += max(outcome.runs, 1) * outcome.cost
        left: list[Work] = [*filter(None, [outcome.paused]), *outcome.left]
        self._waiting.extendleft(reversed(left))
        self._runs_out -= work.runs
        closed = work.runs - count_runs(left)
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
        if len(self._costs) > 2 * len(self._unfinished) + 16:
            places = {block.place, *(other.place for other in self._unfinished)}
            self._costs = {place: cost for place, cost in self._costs.items() if place in places}
        return True

    def extend(self, spans: Sequence[Span]) -> None:
        """Add work to a block that has just been finished. It goes first, so few are under way."""
        self._unfinished[spans[0].block] = runs = count_runs(spans)
        self.runs_left += runs
        self._waiting.extendleft(reversed(spans))

    def _mean_cost(self) -> float:
        return self._seconds / max(self._measured, 1)

    def _next(self) -> Work | None:
        if not self._waiting and (works := next(self._blocks, None)):
            self._unfinished[works[0].block] = count_runs(works)
            self._waiting.extend(works)
        return self._waiting[0] if self._waiting else None

    def _size(self, block: Block, slots: int) -> float:
        """How many of a block's runs would fill a task."""
        cost = self._costs.get(block.place, self._latest_cost)
        if not cost:
            return min(self.runs_left / (2 * slots - 1), self._most)
        # Towards the end tasks shrink, so that the workers finish together.
        runs = (self.runs_left - self._runs_out) / slots
        runs = max(runs, max(SHORTEST_TASK, slots / self._rate / FINAL_RATE_FACTOR) / cost)
        return min(runs, 0.9 * self.task_seconds(slots) / cost, self._most)

    def _drop_failed(self, block: Block) -> int:
        """Give up the waiting spans at a block's failed rows, and count their runs."""
        ours = [work for work in self._waiting if work.block == block and isinstance(work, Span)]
        others = [work for work in self._waiting if work.block != block or isinstance(work, Paused)]
        kept = without_rows(ours, self._failed[block])
        self._waiting = deque([*kept, *others])
        return count_runs(ours) - count_runs(kept)
