"""The table of an input: its value at a time, and its bounds over an interval, in O(log rows).

In `Tables.curves` it is its number of rows, whether it is linear, its times, and two binary trees
whose leaves are its values: one of the least, and one of the most.
"""

import numpy as np

from thetasweep.kernels.core.state import State
from thetasweep.kernels.native.jit import inline, on_demand
from thetasweep.models.expression.nodes import Curve

_HEAD = 2


def pack(curve: Curve) -> np.ndarray:
    rows, trees = len(curve.times), []
    for pick in (np.minimum, np.maximum):
        tree, end = np.concatenate([curve.values, curve.values]), rows
        while (start := (end + 1) // 2) < end:
            tree[start:end] = pick(tree[2 * start : 2 * end : 2], tree[2 * start + 1 : 2 * end : 2])
            end = start
        trees.append(tree)
    return np.concatenate([[rows, curve.linear], curve.times, *trees])


@inline
def _rows_until(curves: np.ndarray, curve: int, time: float) -> int:
    low, high = 0, int(curves[curve])
    while low < high:
        middle = (low + high) >> 1
        if curves[curve + _HEAD + middle] <= time:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _value(curves: np.ndarray, curve: int, passed: int, time: float) -> float:
    """Between two rows it is monotonic, even as rounded."""
    rows, at = int(curves[curve]), curve + _HEAD + max(passed - 1, 0)
    before = curves[at + 2 * rows]
    if not (curves[curve + 1] and 0 < passed < rows):
        return before
    after, share = curves[at + 2 * rows + 1], (time - curves[at]) / (curves[at + 1] - curves[at])
    return min(max(before + (after - before) * share, min(before, after)), max(before, after))


@on_demand
def look_up(s: State, curve: int, time: float) -> float:
    return _value(s.tables.curves, curve, _rows_until(s.tables.curves, curve, time), time)


@on_demand
def enclose_curve(s: State, curve: int, first: float, last: float, register: int) -> None:
    curves, rows = s.tables.curves, int(s.tables.curves[curve])
    left, right = _rows_until(curves, curve, first), _rows_until(curves, curve, last)
    a, b = _value(curves, curve, left, first), _value(curves, curve, right, last)
    low, high, least, most = min(a, b), max(a, b), curve + _HEAD + rows, curve + _HEAD + 3 * rows
    left, right = left + rows, right + rows
    while left < right:
        if left & 1:
            low, high = min(low, curves[least + left]), max(high, curves[most + left])
        if right & 1:
            low, high = min(low, curves[least + right - 1]), max(high, curves[most + right - 1])
        left, right = (left + 1) >> 1, right >> 1
    s.lows[register], s.highs[register] = low, high
