"""The error that bad input raises, the warning for surprising input, and their wording."""

import difflib
import logging
import reprlib
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Self

FILES = logging.getLogger("thetasweep.files")  # at the level INFO: what was read from each file


def _is_ours(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] == "thetasweep"


def _is_users(frame: FrameType) -> bool:
    libraries = tuple(map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
    return not (_is_ours(frame) or frame.f_code.co_filename.startswith((*libraries, "<frozen")))


class Explained(Exception):
    """Its message says all that a user needs."""

    def _render_traceback_(self) -> list[str]:
        """For a notebook, where our frames would bury the message. Those of the user's own
        function are kept, if that was the cause."""
        frames, cause = [], self.__cause__
        while cause:
            frames += [at for at in traceback.walk_tb(cause.__traceback__) if _is_users(at[0])]
            cause = cause.__cause__
        lines = traceback.StackSummary.extract(iter(frames)).format()
        return [*map(str.rstrip, lines), f"{type(self).__name__}: {self}"]


class StudyError(Explained, ValueError):
    """Bad input. The message names the cause and, where it can, the fix."""

    file = ""
    key: tuple[str, ...] = ()

    def __str__(self) -> str:
        return ": ".join(filter(None, (self.file, ".".join(self.key), super().__str__())))

    def at(self, *key: object) -> Self:
        """This error, with a key in front of its own. One that names its file is complete."""
        if not self.file:
            self.key = (*map(str, key), *self.key)
        return self


class StudyWarning(UserWarning):
    """Input that has a meaning, but probably not the one intended. It says what to write."""


def warn(message: str, kind: type[StudyWarning] = StudyWarning) -> None:
    """Give a StudyWarning, from the line of the user's code that called thetasweep."""
    frame, level = sys._getframe(), 1
    while frame.f_back and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, kind, stacklevel=level)


@contextmanager
def under(*key: object) -> Iterator[None]:
    """Put a key in front of the key of any StudyError that is raised inside."""
    try:
        yield
    except StudyError as error:
        error.at(*key)
        raise


@contextmanager
def in_file(name: str) -> Iterator[None]:
    """Name the file in any StudyError that is raised inside and does not yet name one."""
    try:
        yield
    except StudyError as error:
        if not str(error).startswith(name):
            error.file = error.file or name
        raise


_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 80


def shown(value: object) -> str:
    """A user's value, short enough for a message."""
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    return _BRIEF.repr(value)


def suggestion(word: object, options: Iterable[str]) -> str:
    """The end of a message: the nearest valid spelling, or else what there is to choose from."""
    choices = list(dict.fromkeys(options))
    folded = {choice.casefold(): choice for choice in reversed(choices)}
    if nearest := difflib.get_close_matches(str(word)[:100].casefold(), folded, n=1):
        return f"; did you mean {folded[nearest[0]]!r}?"
    if not choices:
        return ""
    return "; choose from " + ", ".join(choices[:15]) + (", ..." if len(choices) > 15 else "")


def unknown(kind: str, word: object, options: Iterable[str]) -> StudyError:
    return StudyError(f"unknown {kind} {shown(word)}{suggestion(word, options)}")
