"""One Zarr (format 3) array, read and written a whole chunk at a time.

zarr-python reads our stores. We write them ourselves, because a store's safety rests on the order
in which its objects land, and because a sweep of short points writes thousands of small chunks.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numcodecs import VLenUTF8, Zstd

from thetasweep.pipeline.storage import Storage
from thetasweep.pipeline.variables import fill_value

COMPRESSOR = Zstd(level=1, checksum=True)


@dataclass(frozen=True)
class Array:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    long_name: str

    @classmethod
    def from_metadata(cls, name: str, metadata: Mapping[str, Any]) -> Array:
        return cls(
            name,
            tuple(metadata.get("dimension_names") or ()),
            tuple(metadata["shape"]),
            tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"]),
            metadata["data_type"],
            metadata["attributes"].get("long_name", name),
        )

    def metadata(self) -> dict[str, Any]:
        """The array's zarr.json."""
        text = {"name": "vlen-utf8", "configuration": {}}
        numbers = {"name": "bytes", "configuration": {"endian": "little"}}
        zstd = {"name": "zstd", "configuration": {"level": COMPRESSOR.level, "checksum": True}}
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": list(self.shape),
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(self.chunks)}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": "NaN" if self.dtype.startswith("float") else fill_value(self.dtype),
            "codecs": [text if self.dtype == "string" else numbers, zstd],
            "dimension_names": list(self.dims),
            "attributes": {"long_name": self.long_name},
        }

    def read(self, storage: Storage, origin: tuple[int, ...], shape: tuple[int, ...]) -> np.ndarray:
        """A region that starts at the corner of a chunk."""
        values = self._blank(shape)
        for key, region in self._chunks_in(origin, shape):
            if (data := storage.get(key)) is not None:
                target = values[region]
                chunk = self._decode(decompress(data, f"{storage.location}/{key}"))
                target[...] = chunk[tuple(map(slice, target.shape))]
        return values

    def write(self, storage: Storage, origin: tuple[int, ...], values: np.ndarray) -> None:
        """Replace every chunk of a region that starts at the corner of one, padding the last."""
        for key, region in self._chunks_in(origin, values.shape):
            chunk = part = values[region]
            if part.shape != self.chunks:
                chunk = self._blank(self.chunks)
                chunk[tuple(map(slice, part.shape))] = part
            storage.put(key, self._encode(chunk))

    def _chunks_in(
        self, origin: tuple[int, ...], shape: tuple[int, ...]
    ) -> Iterator[tuple[str, Any]]:
        """Each chunk's key, and its place within the region."""
        axes = [
            [
                (str(start // length + n), slice(n * length, (n + 1) * length))
                for n in range(math.ceil(size / length))
            ]
            for start, size, length in zip(origin, shape, self.chunks, strict=True)
        ]
        for chunk in itertools.product(*axes):
            key = ".".join(["c", *(number for number, _ in chunk)])
            yield f"{self.name}/{key}", (*(span for _, span in chunk), ...)

    @property
    def _numpy_dtype(self) -> np.dtype:
        return np.dtype(object if self.dtype == "string" else self.dtype).newbyteorder("<")

    def _blank(self, shape: tuple[int, ...]) -> np.ndarray:
        blank = np.empty(shape, self._numpy_dtype)
        blank.fill(fill_value(self.dtype))
        return blank

    def _encode(self, chunk: np.ndarray) -> bytes:
        flat = np.ascontiguousarray(chunk, self._numpy_dtype).ravel()
        return COMPRESSOR.encode(VLenUTF8().encode(flat) if self.dtype == "string" else flat)

    def _decode(self, data: bytes) -> np.ndarray:
        if self.dtype == "string":
            return VLenUTF8().decode(data).reshape(self.chunks)
        return np.frombuffer(data, self._numpy_dtype).reshape(self.chunks)


def decompress(data: bytes, where: str) -> bytes:
    try:
        return COMPRESSOR.decode(data)
    except (RuntimeError, ValueError) as error:
        raise OSError(f"{where} is damaged ({error})") from error
