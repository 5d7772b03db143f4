"""Triangles cut exactly into the parts that are nearest to each of a few points.

The difference of two squared distances is linear over a triangle. So all that is needed is each
point's squared distance to the three corners, in an array (3, points, triangles).
"""

from itertools import combinations

import numpy as np

# The corners, in coordinates along the two sides that leave the first.
_CORNERS = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])


def candidates(squares: np.ndarray) -> np.ndarray:
    """Which points may own part of a triangle: those with no other nearer to all its corners."""
    excluded = np.zeros(squares.shape[1:], bool)
    for nearest in squares.argmin(axis=1):
        excluded |= (np.take_along_axis(squares, nearest[None, None], 1) < squares).all(axis=0)
    return ~excluded


def cut(squares: np.ndarray) -> tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]:
    """Each point's share of each triangle, and the border between each pair of points.

    A border is a vector, in multiples of the two sides that leave the first corner. No two points
    may be equally far from a corner.
    """
    count, triangles = squares.shape[1:]
    # A part is a fan from the first corner, over its borders and its stretch of the far side.
    shares = np.empty((count, triangles))
    for i in range(count):
        first, last = _interval(*(squares[k, i] - squares[k] for k in (1, 2)))
        shares[i] = last - first
    borders = {}
    for i, j in combinations(range(count), 2):
        here = squares[:, i] - squares[:, j]
        (rows,) = np.nonzero((here.min(axis=0) < 0) & (here.max(axis=0) > 0))
        here = here[:, rows]
        there = np.roll(here, -1, axis=0)
        others = squares[:, [i]][..., rows] - np.delete(squares[..., rows], [i, j], axis=1)
        ends, leads = [], []
        for crosses in ((here < 0) & (there > 0), (here > 0) & (there < 0)):  # leaving i; entering
            side, each = crosses.argmax(axis=0), np.arange(len(rows))
            onward = (side + 1) % 3
            along = here[side, each] / (here[side, each] - there[side, each])
            ends.append((1 - along) * _CORNERS[:, side] + along * _CORNERS[:, onward])
            leads.append((1 - along) * others[side, :, each].T + along * others[onward, :, each].T)
        first, last = _interval(*leads)
        fan = (last - first) * (ends[0][0] * ends[1][1] - ends[0][1] * ends[1][0])
        shares[i, rows] += fan
        shares[j, rows] -= fan
        borders[i, j] = np.zeros((2, triangles))
        borders[i, j][:, rows] = (last - first) * (ends[1] - ends[0])
    return shares, borders


def _interval(start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The part of [0, 1] where no row is positive. Each row is linear, with these ends."""
    zero = np.divide(start, start - end, out=np.ones_like(start), where=(start > 0) != (end > 0))
    first = np.where(start > 0, zero, 0).max(axis=0, initial=0)
    last = np.where((start <= 0) & (end > 0), zero, 1).min(axis=0, initial=1)
    return first, np.maximum(first, last)
