"""Memory for the arrays that kernels use."""

import ctypes
import math
import mmap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def address_of(array: np.ndarray) -> int:
    if array.size and array.flags.writeable:  # three times as quick
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return array.ctypes.data


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector or pool straddles two."""
    size = (shape if isinstance(shape, int) else math.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -address_of(memory) % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def sparse_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros of which few may be used. NumPy would ask for huge pages, which are slow to clear."""
    size = math.prod(shape)
    if not size:
        return np.zeros(shape, dtype)
    memory = mmap.mmap(-1, size * np.dtype(dtype).itemsize, access=mmap.ACCESS_COPY)
    return np.frombuffer(memory, dtype, size).reshape(shape)


class Views(Mapping[str, np.ndarray]):
    """Arrays in one block of bytes, each given by its start and another array like it."""

    def __init__(self, memory: np.ndarray, places: Mapping[str, tuple[int, np.ndarray]]) -> None:
        self._memory, self._places = memory, places

    def __getitem__(self, name: str) -> np.ndarray:
        start, like = self._places[name]
        return np.ndarray(like.shape, like.dtype, self._memory, start)

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)
