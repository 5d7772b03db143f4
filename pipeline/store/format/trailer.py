"""The bytes of a chunk or a ledger: a zstd frame, followed by a checksum trailer.

The frame's own checksum shows that the bytes are intact. The trailer shows that they were written
for this key of this store, and for how many finished realisations. It is a skippable zstd frame, so
any Zarr reader still reads the chunk. A store without an id has no trailers, and neither has a
chunk that another program wrote.
"""

import struct
import zlib

from numcodecs import Zstd

from thetasweep.pipeline.errors import Damage
from thetasweep.pipeline.store.backend import Backend

COMPRESSOR = Zstd(level=1, checksum=True)
ID_LENGTH = 16
TRAILER = struct.Struct(f"<8s{ID_LENGTH}sQI")  # header, the store's id, runs, CRC-32
HEADER = struct.pack("<II", 0x184D2A5A, TRAILER.size - 8)


def put(backend: Backend, key: str, data: object, store_id: str, runs: int = 0) -> None:
    frame = COMPRESSOR.encode(data)
    backend.put(key, frame + _trailer(frame, key, store_id, runs) if store_id else frame)


def get(
    backend: Backend, key: str, store_id: str, runs: int = 0, needs_trailer: bool = False
) -> tuple[bytes, bool] | None:
    """An object's content, and whether it has a trailer. It must cover `runs` finished runs.

    An object that is absent gives None if `runs` is 0. Any other fault raises Damage.
    """
    frame = backend.get(key)
    if frame is None:
        if runs:
            raise Damage(backend.location, key, Damage.MISSING)
        return None
    trailer = frame[-TRAILER.size :]
    header, owner, held, _ = TRAILER.unpack(trailer.rjust(TRAILER.size))
    if has_trailer := header == HEADER or owner == store_id.encode():
        frame = frame[: -TRAILER.size]
        if trailer != _trailer(frame, key, store_id, held):
            raise Damage(backend.location, key, "is damaged, or belongs somewhere else")
        if held < runs:
            raise Damage(backend.location, key, "is out of date")
    elif needs_trailer:
        raise Damage(backend.location, key, "is damaged, or another program wrote it")
    try:
        return COMPRESSOR.decode(frame), has_trailer
    except (RuntimeError, ValueError, MemoryError, OverflowError, SystemError):
        # The last three come of a header that claims an absurd size.
        raise Damage(backend.location, key) from None


def _trailer(frame: bytes, key: str, store_id: str, runs: int) -> bytes:
    checksum = zlib.crc32(frame, zlib.crc32(f"{key} {runs}".encode()))
    return TRAILER.pack(HEADER, store_id.encode(), runs, checksum)
