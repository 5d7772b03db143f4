"""The content of some structs as bytes, and back again. It knows nothing of what they mean.

Each array is compressed a slab at a time and slabs of zeros are left out, so that saving a state
takes little memory, and restoring one touches no page that the run had not.
"""

import hashlib
import json
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numcodecs import Zstd

from thetasweep.kernels.core.tables import Tables
from thetasweep.kernels.native.structs import Struct

SLAB = 2**18  # bytes
TINY = 64  # bytes; a slab of no more is kept as it is
COMPRESSOR = Zstd(level=1)
FRONT = struct.Struct("<IQ")  # the CRC-32 of all after the front, and the size of the index


def digest(*things: Struct | np.ndarray | str) -> str:
    found = hashlib.sha256()
    for thing in things:
        if isinstance(thing, str):
            found.update(thing.encode())
        elif isinstance(thing, Struct):
            found.update(digest(*thing.parts().values()).encode())
        else:
            found.update(f"{thing.dtype}{thing.shape}".encode())
            found.update(_bytes(np.ascontiguousarray(thing)).data)
    return found.hexdigest()


def save(roots: Iterable[Struct], subject: str, notes: Any) -> bytes:
    """`subject` says what it is a snapshot of. `notes` is anything that JSON can hold."""
    arrays, frames = _arrays(roots), list[bytes]()
    for slab in _slabs(arrays.values()):
        if not slab.any():
            frames.append(b"")
        else:
            frames.append(slab.tobytes() if len(slab) <= TINY else COMPRESSOR.encode(slab))
    content = [subject, _shapes(arrays), list(map(len, frames)), notes]
    frames.insert(0, COMPRESSOR.encode(json.dumps(content).encode()))
    checksum = 0
    for frame in frames:
        checksum = zlib.crc32(frame, checksum)
    return b"".join([FRONT.pack(checksum, len(frames[0])), *frames])


def restore(roots: Iterable[Struct], subject: str, data: bytes) -> Any:
    """Returns the notes. If the data is damaged or of something else: None, and nothing changes."""
    checksum, at = FRONT.unpack(data[: FRONT.size].ljust(FRONT.size))
    body = memoryview(data)[FRONT.size :]
    if not body or zlib.crc32(body) != checksum:
        return None
    try:
        saved, shapes, sizes, notes = json.loads(COMPRESSOR.decode(body[:at]))
    except (RuntimeError, ValueError):  # the index's size is what is damaged
        return None
    arrays = _arrays(roots)
    if (saved, shapes, at + sum(sizes)) != (subject, _shapes(arrays), len(body)):
        return None
    for slab, size in zip(_slabs(arrays.values()), sizes, strict=True):
        frame, at = body[at : at + size], at + size
        if size:
            plain = frame if len(slab) <= TINY else COMPRESSOR.decode(frame)
            slab[:] = np.frombuffer(plain, np.uint8)
        elif slab.any():
            slab[:] = 0
    return notes


def _arrays(roots: Iterable[Struct]) -> dict[str, np.ndarray]:
    """All that a kernel may change, by path. Fields that hold addresses of structs are left out."""
    structs: set[int] = set()
    fixed: set[int] = set()
    found: dict[str, np.ndarray] = {}

    def visit(path: str, part: Struct | np.ndarray) -> None:
        if not isinstance(part, Struct):
            found[path] = part
        elif part.address not in structs:
            structs.add(part.address)
            if isinstance(part, Tables):
                fixed.update(part.arrays())
                return
            for name, inner in part.parts().items():
                visit(f"{path}.{name}", inner)

    def holds_addresses(array: np.ndarray) -> bool:
        return array.dtype == np.int64 and all(word in structs for word in array.flat)

    for number, root in enumerate(roots):
        visit(str(number), root)
    return {
        path: array
        for path, array in found.items()
        if array.size and array.ctypes.data not in fixed and not holds_addresses(array)
    }


def _shapes(arrays: dict[str, np.ndarray]) -> str:
    return digest(*(f"{path} {array.dtype} {array.shape}" for path, array in arrays.items()))


def _slabs(arrays: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    for flat in map(_bytes, arrays):
        yield from (flat[start : start + SLAB] for start in range(0, len(flat), SLAB))


def _bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)
