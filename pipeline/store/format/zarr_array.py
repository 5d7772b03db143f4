"""One Zarr (format 3) array, read and written a whole chunk at a time.

zarr-python reads our stores, but we write them ourselves. A store survives a crash only if its
objects are written in a set order, and a sweep of short points writes thousands of small chunks.
"""

from __future__ import annotations

import enum
import itertools
import math
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numcodecs import VLenUTF8

from thetasweep.models.description import variables
from thetasweep.models.description.variables import KEPT_REALISATION, PRECISE, REALISATION, SAMPLE
from thetasweep.models.parsing.dates import DATE_UNITS
from thetasweep.pipeline.dataset.schema import fill_value
from thetasweep.pipeline.errors import Damage
from thetasweep.pipeline.store.backend import Backend
from thetasweep.pipeline.store.format import trailer
from thetasweep.pipeline.store.format.trailer import COMPRESSOR
from thetasweep.pipeline.units import Index

SUMMARIES = ("count_mean", "count_variance", "histogram", "sample_size")


class Kind(enum.Enum):
    COORDINATE = enum.auto()
    RESULT = enum.auto()  # has a value for each realisation
    SUMMARY = enum.auto()  # derives from the ledgers
    DONE = enum.auto()
    VERDICT = enum.auto()  # `precise`: a point has a chunk of it once it has ended


def stored_dtype(values: Any) -> str:
    kind = values.dtype.kind
    return "string" if kind in "OTU" else "int64" if kind == "M" else values.dtype.name


@dataclass(frozen=True)
class Array:
    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    long_name: str
    store_id: str = ""
    needs_trailer: bool = False  # whether to refuse a chunk without a checksum trailer
    # For a coordinate, a checksum of the values in each chunk. Unlike a trailer, it stays valid
    # when xarray writes them again, as it does whenever it adds a variable.
    labels: Mapping[str, int] = field(default_factory=dict, compare=False)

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
        is_dated = (self.long_name, self.dtype) == (variables.DATE_MEANING, "int64")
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
            "attributes": {"long_name": self.long_name} | (DATE_UNITS if is_dated else {}),
        }

    def is_described_by(self, metadata: Mapping[str, Any]) -> bool:
        """Whether some metadata says all that ours does. Other programs add to it."""
        ours = self.metadata()
        del ours["attributes"]
        return all(metadata.get(key, []) == value for key, value in ours.items())

    @cached_property
    def kind(self) -> Kind:
        if self.dims == (self.name,):
            return Kind.COORDINATE
        if {REALISATION, KEPT_REALISATION}.intersection(self.dims):
            return Kind.DONE if self.name == "done" else Kind.RESULT
        if (self.name, self.long_name) == (PRECISE.name, PRECISE.long_name):
            return Kind.VERDICT
        is_column = (self.dims, self.dtype) == ((SAMPLE,), "float64")
        if self.name == "cpu_time" or (self.name in SUMMARIES and not is_column):
            return Kind.SUMMARY
        return Kind.COORDINATE

    def holding(self, values: np.ndarray) -> Array:
        """This coordinate, with the checksums of its values."""
        chunks = self._chunks_in((0,) * values.ndim, values.shape)
        return replace(self, labels={key: self._checksum(values[part]) for key, part in chunks})

    def load(self, backend: Backend, key: str, done: np.ndarray | None = None) -> bytes | None:
        """A chunk's bytes, decompressed, or None if it is not written yet. Else raises Damage.

        `done` marks the finished runs that the chunk must hold, by row and realisation.
        """
        runs = 0 if done is None or self.kind is Kind.DONE else int(np.count_nonzero(done))
        found = trailer.get(backend, key, self.store_id, runs, self.needs_trailer)
        if found is None:
            if self.kind is Kind.COORDINATE or (done is not None and done.any()):
                raise Damage(backend.location, key, Damage.MISSING)
            return None
        data, has_trailer = found
        if self.dtype == "string":
            size = float(int.from_bytes(data[:4], "little"))
        else:
            size = len(data) / self._numpy_dtype.itemsize
        if size != math.prod(self.chunks):
            raise Damage(backend.location, key)
        if key in self.labels:
            axes = zip(self.origin(key), self.shape, strict=True)
            values = self._decode(data)[tuple(slice(size - start) for start, size in axes)]
            if self._checksum(values) != self.labels[key]:
                raise Damage(backend.location, key, Damage.RELABELLED)
        if not has_trailer and done is not None and runs and self._has_gaps(data, done):
            raise Damage(backend.location, key, "lacks the values of finished realisations")
        return data

    def read(
        self, backend: Backend, origin: Index, shape: Index, done: np.ndarray | None = None
    ) -> np.ndarray:
        """A region that starts at the corner of a chunk. `done` is as for `load`, for each."""
        values = self.blank(shape)
        for key, region in self._chunks_in(origin, shape):
            if (data := self.load(backend, key, done)) is not None:
                target = values[region]
                target[...] = self._decode(data)[tuple(map(slice, target.shape))]
        return values

    def write(self, backend: Backend, origin: Index, values: np.ndarray, runs: int = 0) -> None:
        """Replace every chunk of a region that starts at the corner of one, padding the last.

        Each holds the values of, or a summary over, so many finished `runs`.
        """
        for key, region in self._chunks_in(origin, values.shape):
            chunk = part = values[region]
            if part.shape != self.chunks:
                chunk = self.blank(self.chunks)
                chunk[tuple(map(slice, part.shape))] = part
            trailer.put(backend, key, self._encode(chunk), self.store_id, runs)

    def keys_in(self, origin: Index, shape: Index) -> Iterator[str]:
        return (key for key, _ in self._chunks_in(origin, shape))

    def keys_along(self, index: tuple[int, ...]) -> Iterator[str]:
        """Without end, the keys along the last axis, at an index of chunks on the others."""
        return (f"{self.name}/{'.'.join(map(str, ('c', *index, n)))}" for n in itertools.count())

    def origin(self, key: str) -> tuple[int, ...]:
        numbers = key.rpartition("/")[2].split(".")[1:]
        return tuple(int(n) * length for n, length in zip(numbers, self.chunks, strict=True))

    def _has_gaps(self, data: bytes, done: np.ndarray) -> bool:
        """Whether a finished run holds the fill value, in a variable that never takes it."""
        counted = self.name in ("counts", "totals") and self.long_name.startswith("copies")
        if not (counted or self.name in ("events", "end_time")):
            return False
        axis = self.dims.index(KEPT_REALISATION if KEPT_REALISATION in self.dims else REALISATION)
        values = self._decode(data).reshape(math.prod(self.chunks[:axis]), self.chunks[axis], -1)
        first = values[: done.shape[0], : done.shape[1], 0][done]
        return bool((np.isnan(first) if self.name == "end_time" else first < 0).any())

    def _checksum(self, values: np.ndarray) -> int:
        return zlib.crc32(self._encode(values))

    def _chunks_in(self, origin: Index, shape: tuple[int, ...]) -> Iterator[tuple[str, Any]]:
        """Each chunk's key, and its place within the region."""
        axes = []
        for start, size, length in zip(origin, shape, self.chunks, strict=True):
            parts = (slice(at, at + length) for at in range(0, size, length))
            axes.append(list(enumerate(parts, start // length)))
        for chunk in itertools.product(*axes):
            key = ".".join(["c", *(str(number) for number, _ in chunk)])
            yield f"{self.name}/{key}", (*(part for _, part in chunk), ...)

    @property
    def _numpy_dtype(self) -> np.dtype:
        return np.dtype(object if self.dtype == "string" else self.dtype).newbyteorder("<")

    def blank(self, shape: Index) -> np.ndarray:
        blank = np.empty(shape, self._numpy_dtype)
        blank.fill(fill_value(self.dtype))
        return blank

    def _encode(self, chunk: np.ndarray) -> Any:
        flat = np.ascontiguousarray(chunk, self._numpy_dtype).ravel()
        return VLenUTF8().encode(flat) if self.dtype == "string" else flat

    def _decode(self, data: bytes) -> np.ndarray:
        if self.dtype == "string":
            return VLenUTF8().decode(data).reshape(self.chunks)
        return np.frombuffer(data, self._numpy_dtype).reshape(self.chunks)
