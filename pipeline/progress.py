"""What a run tells its user while it works. It goes to stderr, except in a notebook."""

import sys
import time
from collections.abc import Sequence
from typing import Any, TextIO

from thetasweep.pipeline.observer import Observer, Overview
from thetasweep.pipeline.units import Block, Outcome

BAR = "{percentage:3.0f}% |{bar}| {desc}, {elapsed} gone, {remaining} left"
UPDATE_SECONDS = 0.1  # between updates of the bar


def _stream() -> TextIO:
    """A notebook would paint stderr red, like an error."""
    return sys.stdout if type(sys.stderr).__module__.startswith("ipykernel") else sys.stderr


class Progress:
    def __init__(
        self,
        show: bool | None = None,
        opening: str = "",
        observers: Sequence[Observer] = (),
        bar: bool = True,
    ) -> None:
        """If `show` is None, notes are shown, and a long run has a bar in a terminal or notebook.

        `opening` is printed when work begins.
        """
        self._show, self._opening, self._observers, self._has_bar = show, opening, observers, bar
        self._said: set[str] = set()
        self._bar: Any = None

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

    def begin(self, total: int, done: int) -> list[Observer]:
        """Start to report on so many realisations. Returns the observers to tell of them."""
        if self._opening:
            self.note_once(self._opening)
        is_live = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if not (self._has_bar and (is_live if self._show is None else self._show)):
            return [*self._observers]
        from tqdm import tqdm

        self._bar = tqdm(
            desc=f"{done:,}/{total:,} realisations",
            file=_stream(),
            total=total,
            initial=done,
            bar_format=BAR,
            delay=0 if self._show else 2,
            mininterval=0.2 if is_live else 10,  # a log file needs few lines
            miniters=0,
            smoothing=0,
        )
        return [_Bar(self._bar), *self._observers]


class _Bar(Observer):
    """A progress bar. A long realisation that is under way counts by the fraction that is done."""

    def __init__(self, bar: Any) -> None:
        self._bar, self._done, self._next_update = bar, 0, 0.0

    def begin(self, overview: Overview) -> None:
        self._done, self._stages = int(overview.earlier.sum()), overview.stages
        if self._stages:
            self._bar.initial += sum(stage.worth for stage in self._stages.values())
            self._update()
            if not self._bar.delay:
                self._bar.refresh()

    def outcome(self, block: Block, outcome: Outcome) -> None:
        self._done += sum(part.span.runs for part in outcome.parts)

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
        bar.desc = f"{self._done:,}/{bar.total:,} realisations"
        if shares:
            bar.desc += f", {len(shares):,} under way at {int(100 * sum(shares) / len(shares))}%"
        bar.n = min(self._done + sum(stage.worth for stage in stages), bar.total)
        bar.last_print_n = min(bar.last_print_n, bar.n)  # a lost worker sets it back
        bar.initial = min(bar.initial, bar.n)
        bar.update(0)
