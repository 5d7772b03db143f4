"""Which code this is. Two installs from different commits can share a version number."""

from __future__ import annotations

import functools
import hashlib
from pathlib import Path

import thetasweep


def release() -> str:
    """The version, and a digest of the code that decides the results."""
    return f"{thetasweep.__version__} (code {_code_digest()})"


@functools.cache
def _code_digest() -> str:
    from thetasweep import kernels, models, pipeline

    digest = hashlib.sha256()
    for package in (models, kernels, pipeline):
        for file in sorted(Path(package.__path__[0]).rglob("*.py"), key=Path.as_posix):
            digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:8]
