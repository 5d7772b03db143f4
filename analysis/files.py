"""Naming and writing output files, without overwriting or damaging others."""

import os
import re
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from thetasweep.models.errors import StudyError

_LARGEST_PDF = 2**25  # bytes
_LONGEST_NAME = 50  # characters, each of up to 4 bytes, within the usual limit of 255 bytes
_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)  # reserved on Windows


class FileNames:
    """Turns users' names into file names that are safe, and distinct even where case is ignored."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = {name.casefold() for name in taken}

    def reserve(self, name: object, kind: str = "") -> str:
        """A name without its ending. Files of different kinds may share one."""
        stem = re.sub(r"[^\w-]+", "_", str(name)).strip("-")[:_LONGEST_NAME] or "_"
        if _DEVICES.fullmatch(stem):
            stem += "_"
        candidate, number = stem, 1
        while (candidate + kind).casefold() in self._taken:
            number += 1
            candidate = f"{stem}-{number}"
        self._taken.add((candidate + kind).casefold())
        return candidate


def beside(store: str, ending: str) -> Path:
    """A path named after a store: next to it, or in the working folder if the store is remote."""
    path = Path(store.rstrip("/").rpartition("/")[2] if "://" in store else store)
    if path.name in ("", ".."):
        path = path.resolve()
    return path.with_name(path.name.removesuffix(".zarr") + ending)


def make_folder(folder: Path) -> None:
    """Create a folder for output, unless that would put files inside a store."""
    for parent in (folder.resolve(), *folder.resolve().parents):
        if (parent / "zarr.json").is_file():
            raise StudyError(f"{folder} is inside the store {parent}: choose another place")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except FileExistsError:
        raise StudyError(f"{folder} is a file, and a folder is needed") from None
    except OSError as error:
        raise StudyError(f"cannot create the folder {folder}: {error.strerror}") from None


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """A temporary path to write to. It becomes `path` only if the writing finishes."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        os.replace(temporary, path)
    except OSError as error:
        raise StudyError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        temporary.unlink(missing_ok=True)


def refuse_foreign_figure(path: Path, command: str) -> None:
    """Refuse to replace a file, unless its metadata says that `command` drew it."""
    name = command.encode()
    mark = {
        ".png": b"Software\0" + name,
        ".gif": b"!\xfe" + bytes([len(name)]) + name,
        ".svg": b"<dc:title>" + name + b"</dc:title>",
        ".pdf": b"/Creator (" + name + b")",
    }[path.suffix.lower()]
    if not os.path.lexists(path):
        return
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:  # a PDF has its mark near the end
                if mark in file.read(_LARGEST_PDF if path.suffix.lower() == ".pdf" else 1024):
                    return
    raise StudyError(
        f"{path} exists and {command} did not draw it: move it, or choose another place"
    )


def save_figure(figure: Figure, path: Path, command: str, **options: Any) -> None:
    refuse_foreign_figure(path, command)
    kind = path.suffix[1:].lower()
    with whole_file(path) as temporary:
        metadata = {"Software" if kind == "png" else "Creator": command}
        figure.savefig(temporary, format=kind, metadata=metadata, **options)
