"""What a run tells its user while it works. It goes to stderr, except in a notebook."""

import sys
import time
from collections import deque
from typing import Any, TextIO

from thetasweep.pipeline.observer import Observer, Overview
from thetasweep.pipeline.stopping import Decision
from thetasweep.pipeline.units import Block, Outcome

BAR = "{percentage:3.0f}% |{bar}| {desc}, {elapsed} gone, {remaining} left"
QUIET_SECONDS = 2.0  # for which a run shows only what needs attention, unless it is asked to
UPDATE_SECONDS = 0.1  # between updates of the bar


def _stream() -> TextIO:
    """A notebook would paint stderr red, like an error."""
    return sys.stdout if type(sys.stderr).__module__.startswith("ipykernel") else sys.stderr


class Progress:
    def __init__(self, show: bool | None = None, opening: str = "", bar: bool = True) -> None:
        """If `show` is None, notes are shown, and a long run has a bar in a terminal or notebook.

        `opening` is printed when work begins.
        """
        self._show, self._opening, self._has_bar = show, opening, bar
        self._said: set[str] = set()
        self._bar: Any = None
        self._held: deque[str] = deque()
        self._quiet_until = time.monotonic() + (0 if show else QUIET_SECONDS)

    def note(self, text: str) -> None:
        if self._show is False:
            return
        if self._bar is not None:
            self._bar.clear()
        print(text, file=_stream(), flush=True)

    def note_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self.note(text)

    def remark(self, text: str, subject: str = "") -> None:
        """A routine note, once for each subject. By default a short run leaves it unsaid."""
        if (subject or text) not in self._said:
            self._said.add(subject or text)
            self._held.append(text)
            self.tick()

    def tick(self) -> None:
        while self._held and time.monotonic() >= self._quiet_until:
            self.note(self._held.popleft())

    def begin(self, total: int, done: int) -> list[Observer]:
        """Start to report on so many realisations. Returns the observers to tell of them."""
        if self._opening:
            self.note_once(self._opening)
        is_live = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if not (self._has_bar and (is_live if self._show is None else self._show)):
            return []
        from tqdm import tqdm

        self._bar = tqdm(
            desc=f"{done:,}/{total:,} realisations",
            file=_stream(),
            total=total,
            initial=done,
            bar_format=BAR,
            delay=0 if self._show else QUIET_SECONDS,
            mininterval=0.2 if is_live else 10,  # a log file needs few lines
            miniters=0,
            smoothing=0,
        )
        return [_Bar(self._bar)]


class _Bar(Observer):
    """A progress bar. A long realisation that is under way counts by the fraction that is done."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._done, self._next_update = bar, 0, 0.0
        self._ended = [0, 0]  # points of a run to a precision: those that missed it, and the rest

    def begin(self, overview: Overview) -> None:
        self._done, self._stages = int(overview.earlier.sum()), overview.stages
        self._of = " of about " if overview.schema.study.run.precision else "/"
        if self._stages:
            self._bar.initial += sum(stage.worth for stage in self._stages.values())
            self._update()
            if not self._bar.delay:
                self._bar.refresh()

    def outcome(self, block: Block, outcome: Outcome) -> None:
        self._done += sum(part.span.runs for part in outcome.parts)

    def decision(self, block: Block, decision: Decision, change: int) -> None:
        self._bar.total += change
        if decision.is_precise is not None:
            self._ended[decision.is_precise] += 1

    def tick(self) -> None:
        if (now := time.monotonic()) > self._next_update:
            self._next_update = now + UPDATE_SECONDS
            self._update()

    def end(self, error: BaseException | None) -> None:
        self._update()
        self._bar.close()

    def _update(self) -> None:
        bar, stages = self._bar, self._stages.values()
        shares = [position.share for stage in stages for position in stage.positions]
        bar.desc = f"{self._done:,}{self._of}{bar.total:,} realisations"
        if any(self._ended):
            bar.desc += f", points precise: {self._ended[True]:,} of {sum(self._ended):,} ended"
        if shares:
            bar.desc += f", {len(shares):,} under way at {int(100 * sum(shares) / len(shares))}%"
        bar.n = min(self._done + sum(stage.worth for stage in stages), bar.total)
        bar.last_print_n = min(bar.last_print_n, bar.n)  # a lost worker sets it back
        bar.initial = min(bar.initial, bar.n)
        bar.update(0)
