"""A file for HDF5 to write to, since it can crash the process if one of its writes fails."""

import io
from pathlib import Path
from typing import Any


class DeferredErrorFile(io.FileIO):
    """A file that keeps the first error for `check` to raise, and then writes to memory instead.

    HDF5 can then finish a step and close. Call `check` between steps, and at the end.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._fault: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._fault:
            raise self._fault

    def write(self, data: Any) -> int:
        start, view = self.tell(), memoryview(data).cast("B")
        try:
            while not self._fault and (written := self.tell() - start) < len(view):
                super().write(view[written:])
        except OSError as error:
            self._fault = error.with_traceback(None)
        if self._fault:
            self._unwritten.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        size = super().readinto(view) or 0
        view[size:] = bytes(len(view) - size)
        for offset, data in self._unwritten:
            first, last = max(start, offset), min(start + len(view), offset + len(data))
            if first < last:
                view[first - start : last - start] = data[first - offset : last - offset]
        self.seek(start + len(view))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._fault = self._fault or error.with_traceback(None)
            return size or 0
