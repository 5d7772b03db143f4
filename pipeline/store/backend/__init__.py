"""Where a store's bytes live: whole objects under keys, each replaced atomically."""

import contextlib
import errno
import functools
import itertools
import os
import re
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, ParamSpec, Protocol, TypeVar

from thetasweep.models.errors import StudyError

PRIVATE = "_thetasweep"  # the folder of a store that is not part of its dataset
SCRATCH = f"{PRIVATE}/scratch"

# NFS gives the first when a file is replaced under a reader. Windows refuses to replace or remove
# a file while a reader or a virus scanner has it open.
TRANSIENT = {errno.ESTALE, errno.EBUSY, errno.EAGAIN}
TRANSIENT_ON_WINDOWS = {5, 32, 33}
PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6, 1.0)  # seconds before each further try

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")


class Backend(Protocol):
    """Keys are paths joined by '/'. Every fault is an OSError. It pickles without credentials."""

    location: str  # absolute, for messages
    concurrency: int  # how many requests to make at once

    def get(self, key: str) -> bytes | None:
        """An object, or None if there is none."""

    def put(self, key: str, data: bytes) -> None:
        """Write an object. A reader sees the old one or the new one, never a part."""

    def delete(self, key: str) -> None:
        """Remove an object, if it is there."""

    def children(self, folder: str = "") -> list[str]:
        """The names of the objects and folders directly inside a folder."""

    def modified(self, key: str) -> float | None:
        """When an object was last written, in seconds by the backend's own clock."""

    def prune(self, folder: str) -> None:
        """Remove a folder if it is empty, unless it is the store's own and its user made it."""

    def for_zarr(self) -> Any:
        """What `xarray.open_zarr` takes to read it."""


def locate(location: str | os.PathLike[str]) -> Backend:
    text = os.fspath(location)
    if not text:
        raise StudyError("the store's path is empty")
    if text.lower().startswith("s3://"):
        from thetasweep.pipeline.store.backend.s3 import Bucket

        return Bucket(text)
    if text.lower().startswith("s3:/"):
        raise StudyError("give an s3:// address as a string; a Path drops one of its slashes")
    if scheme := re.match(r"([A-Za-z][\w+.-]+)://", text):
        raise StudyError(f"a store is a folder or an s3:// address, not {scheme[1]}://")
    return Folder(Path(text).expanduser().absolute())


def _with_retries(act: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    @functools.wraps(act)
    def trying(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        for pause in PAUSES:
            try:
                return act(*arguments, **options)
            except OSError as error:
                if not _is_transient(error):
                    raise
            time.sleep(pause)
        return act(*arguments, **options)

    return trying


def _is_transient(error: OSError) -> bool:
    if os.name == "nt" and isinstance(error, PermissionError):  # `open` keeps no Windows code
        return True
    return error.errno in TRANSIENT or getattr(error, "winerror", None) in TRANSIENT_ON_WINDOWS


class Folder:
    """A folder on a local or shared file system."""

    concurrency = 1

    def __init__(self, path: Path) -> None:
        if path.exists() and not path.is_dir():
            raise StudyError(f"{path} is a file, not a thetasweep store; it was left as it is")
        self.location = str(path)
        self._existed = path.exists()

    @_with_retries
    def get(self, key: str) -> bytes | None:
        try:
            with open(self._path(key), "rb") as file:
                return file.read()
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    @_with_retries
    def put(self, key: str, data: bytes) -> None:
        for _ in range(3):  # another run may tidy an empty folder away just after it is made
            with contextlib.suppress(FileNotFoundError):
                return self._put(key, data)
            for folder in (SCRATCH, key.rpartition("/")[0]):
                os.makedirs(self._path(folder), exist_ok=True)
        self._put(key, data)

    def _put(self, key: str, data: bytes) -> None:
        temporary, path = self._path(f"{SCRATCH}/{uuid.uuid4().hex}"), self._path(key)
        try:
            with open(temporary, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())  # or a power cut could leave the name without the bytes
            os.replace(temporary, path)
        except BaseException:
            with contextlib.suppress(OSError):
                os.unlink(temporary)
            raise

    @_with_retries
    def delete(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(self._path(key))

    @_with_retries
    def children(self, folder: str = "") -> list[str]:
        try:
            return os.listdir(self._path(folder))
        except (FileNotFoundError, NotADirectoryError):
            return []

    @_with_retries
    def modified(self, key: str) -> float | None:
        try:
            # Opening the file makes NFS ask the server and not its cache.
            with open(self._path(key), "rb") as file:
                return os.fstat(file.fileno()).st_mtime
        except FileNotFoundError:
            return None

    def prune(self, folder: str) -> None:
        if folder or not self._existed:
            with contextlib.suppress(OSError):
                os.rmdir(self._path(folder))

    def for_zarr(self) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self.location, read_only=True)  # a mere path might be taken for a URL

    def _path(self, key: str) -> str:
        return os.path.join(self.location, key)


def delete_matching(backend: Backend, folder: str, pattern: str | re.Pattern[str]) -> None:
    keys = [f"{folder}/{name}" for name in backend.children(folder) if re.fullmatch(pattern, name)]
    list(for_each(backend, backend.delete, keys))


def for_each(
    backend: Backend, function: Callable[[Item], Result], items: Iterable[Item]
) -> Iterator[Result]:
    """Like `map`, with as many calls at once as suit the backend."""
    if backend.concurrency == 1:
        yield from map(function, items)
        return
    items = iter(items)
    with ThreadPoolExecutor(backend.concurrency) as pool:
        while some := list(itertools.islice(items, 4 * backend.concurrency)):
            yield from pool.map(function, some)
