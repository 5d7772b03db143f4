"""Machine code on disk. A file that is damaged, or cannot be read or written, is done without."""

import contextlib
import hashlib
import os
import sys
import uuid
from pathlib import Path

import platformdirs

from thetasweep import kernels
from thetasweep.models.expression import functions

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_LANGUAGE = Path(functions.__file__).read_bytes()  # opcodes come from it


class Cache:
    """Bytes by name, for this source of the kernels and one `target` that they are compiled for."""

    def __init__(self, target: object) -> None:
        key = repr((_source_digest(Path(kernels.__path__[0])), _LANGUAGE, sys.version, target))
        root = os.environ.get("THETASWEEP_CACHE") or platformdirs.user_cache_dir("thetasweep")
        self.folder = Path(root) / hashlib.sha256(key.encode()).hexdigest()[:16]

    def get(self, name: str) -> bytes | None:
        try:
            stored = (self.folder / name).read_bytes()
        except OSError:
            return None
        data = stored[_CHECKSUM_BYTES:]
        return data if stored[:_CHECKSUM_BYTES] == self._checksum(name, data) else None

    def put(self, name: str, data: bytes) -> None:
        draft = self.folder / f"{uuid.uuid4().hex}.draft"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(self._checksum(name, data) + data)
            draft.replace(self.folder / name)
        except OSError:
            with contextlib.suppress(OSError):
                draft.unlink()

    def _checksum(self, name: str, data: bytes) -> bytes:
        """It covers the place too, so a sound file that was copied to the wrong one is not run."""
        return hashlib.sha256(f"{self.folder.name}/{name}".encode() + data).digest()


def _source_digest(root: Path) -> str:
    """Of every file, since a routine holds copies of the functions and constants of others."""
    digest = hashlib.sha256()
    for source in sorted(root.rglob("*.py")):
        digest.update(source.relative_to(root).as_posix().encode() + source.read_bytes())
    return digest.hexdigest()
