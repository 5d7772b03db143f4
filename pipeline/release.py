"""Which code this is. Two installs from different commits can share a version number."""

import functools
import hashlib
from importlib import import_module, metadata
from pathlib import Path


def release() -> str:
    """The version, and a digest of the code that decides the results."""
    return f"{_version()} (code {_code_digest()})"


@functools.cache
def _version() -> str:
    return metadata.version("thetasweep")


@functools.cache
def _code_digest() -> str:
    digest = hashlib.sha256()
    for package in ("models", "kernels", "pipeline"):
        folder = Path(import_module(f"thetasweep.{package}").__path__[0])
        for file in sorted(folder.rglob("*.py"), key=Path.as_posix):
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]
