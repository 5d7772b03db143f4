"""What a run tells its user while it works. All of it goes to stderr."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

BAR = "{percentage:3.0f}% |{bar}| {n:,}/{total:,} realisations, {elapsed} gone, {remaining} left"


class Progress:
    def __init__(self, show: bool | None = None, opening: str = "") -> None:
        """None shows notes, and a bar for a long run if a person seems to be watching.

        `opening` is said when work begins.
        """
        self._show, self._opening = show, opening
        self._said: set[str] = set()
        self._bar: Any = None

    def note(self, text: str) -> None:
        if self._show is False:
            return
        if self._bar is not None:
            self._bar.clear()
        print(text, file=sys.stderr, flush=True)

    def note_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self.note(text)

    @contextlib.contextmanager
    def bar(self, total: int, done: int) -> Iterator[None]:
        if self._opening:
            self.note_once(self._opening)
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if not (watched if self._show is None else self._show):
            yield
            return
        from tqdm import tqdm

        self._bar = tqdm(
            total=total,
            initial=done,
            bar_format=BAR,
            delay=0 if self._show else 2,
            mininterval=0.2 if watched else 10,  # a log file needs few lines
            miniters=0,
            smoothing=0,
        )
        try:
            yield
        finally:
            self._bar.close()
            self._bar = None

    def advance(self, runs: int) -> None:
        if self._bar is not None:
            self._bar.update(runs)
