"""Lists as the arrays of `Tables`."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

import numpy as np


def ragged(rows: Iterable[Iterable[int]]) -> np.ndarray:
    lists = [list(items) for items in rows]
    starts = itertools.accumulate(map(len, lists), initial=len(lists) + 1)
    return np.array([*starts, *itertools.chain(*lists)], np.int32)


def int_table(rows: Sequence[Sequence[int]], columns: int) -> np.ndarray:
    return np.array(rows, np.int32).reshape(-1, columns)
