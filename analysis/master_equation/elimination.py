"""The time that a chain spends in each state, to a relative accuracy however long that is.

Gaussian elimination subtracts only in its pivots, and so loses about one rounding error for each
jump that the chain makes before it leaves. A few states at the bottom of its wells, the *anchors*,
are therefore held back. The rest, which soon lead to an anchor, go to a sparse LU without pivoting.
The anchors are eliminated as by Grassmann, Taksar and Heyman (1985), whose pivots are sums.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from thetasweep.analysis.master_equation.limits import SIMULATE, Limits, TooLarge

MOST_ANCHORS = 1000
# The states times the anchors, and times the matrix's bandwidth, for each state that is allowed.
ANCHOR_VALUES, BAND_VALUES = 20, 60


def time_spent(
    rates: sparse.csr_array, exits: np.ndarray, source: np.ndarray, limits: Limits
) -> np.ndarray:
    """From a start in `source`. Every state must lead, in the end, to one with an exit."""
    leaving = rates.sum(axis=1) + exits
    most_jumps = min(max(limits.tolerance / np.finfo(float).eps, 1e7), 1e9)
    is_anchor, inner, rest = np.zeros(len(exits), bool), rates, np.arange(len(exits))
    while True:
        factors = _factors(inner, leaving[rest])
        jumps = factors.solve(leaving[rest], "T")
        if (jumps > 0).all() and jumps.max() <= most_jumps:
            break
        count = max(int(is_anchor.sum()) // 2, 1)
        is_anchor[rest[np.argsort(-abs(factors.solve(np.ones(len(rest)))))[:count]]] = True
        if is_anchor.sum() > min(MOST_ANCHORS, ANCHOR_VALUES * limits.states / len(exits)):
            raise TooLarge(
                f"the steady state cannot be found accurately among {len(exits):,} states: it is "
                f"approached too slowly, beside the fastest rates. {SIMULATE}"
            )
        rest = np.flatnonzero(~is_anchor)
        if not rest.size:
            return _eliminate(rates.toarray(), exits.copy(), source.copy())
        inner = rates[rest][:, rest]
    if not is_anchor.any():
        return factors.solve(source)
    anchors = np.flatnonzero(is_anchor)
    outward, inward = rates[anchors][:, rest], rates[rest][:, anchors]
    between, own_exits = rates[anchors][:, anchors].toarray(), exits[anchors]
    for number in range(len(anchors)):
        on_the_way = factors.solve(outward[[number]].toarray()[0])
        between[number] += on_the_way @ inward
        own_exits[number] += on_the_way @ exits[rest]
    times = np.empty(len(exits))
    reaching = source[anchors] + factors.solve(source[rest]) @ inward
    times[anchors] = _eliminate(between, own_exits, reaching)
    times[rest] = factors.solve(source[rest] + times[anchors] @ outward)
    return times


def _eliminate(rates: np.ndarray, exits: np.ndarray, source: np.ndarray) -> np.ndarray:
    """`time_spent` for a small chain, with no subtraction. It changes its arguments."""
    pivots, times = np.empty(len(exits)), np.empty(len(exits))
    for k in reversed(range(len(exits))):
        pivots[k] = rates[k, :k].sum() + exits[k]
        onward = rates[k, :k] / pivots[k]
        rates[:k, :k] += np.outer(rates[:k, k], onward)
        exits[:k] += rates[:k, k] * (exits[k] / pivots[k])
        source[:k] += source[k] * onward
    for k in range(len(exits)):
        times[k] = (source[k] + times[:k] @ rates[:k, k]) / pivots[k]
    return times


def likeliest(rates: sparse.csr_array) -> np.ndarray:
    """A score that is highest at the bottom of a well, for a chain with no exit."""
    leaving = rates.sum(axis=1)
    return _factors(rates, leaving * (1 + 1e-9)).solve(leaving)


def _factors(rates: sparse.csr_array, leaving: np.ndarray) -> linalg.SuperLU:
    """Of the transpose of diag(leaving) - rates."""
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    own, starts = np.arange(len(leaving) + 1, dtype=rates.indptr.dtype), rates.indptr[:-1]
    entries = np.insert(-rates.data, starts, leaving), np.insert(rates.indices, starts, own[:-1])
    matrix = sparse.csc_array((*entries, rates.indptr + own), shape=rates.shape)
    is_triangular = (rates.indices < np.repeat(own[:-1], np.diff(rates.indptr))).all()
    try:
        return linalg.splu(matrix, "NATURAL" if is_triangular else "MMD_AT_PLUS_A", **options)
    except RuntimeError:  # a pivot has cancelled altogether, so these factors will not be kept
        return _factors(rates, leaving * (1 + 1e-14))


def check_width(rates: sparse.csr_array, limits: Limits) -> None:
    """Refuse states that are so interlinked that their factors would fill the memory."""
    most = min(math.sqrt(limits.states / 2), BAND_VALUES * limits.states / rates.shape[0])
    if rates.shape[0] <= 2 * most:
        return
    place = np.argsort(csgraph.reverse_cuthill_mckee(rates))
    links, width = rates.tocoo(), np.zeros(rates.shape[0], np.intp)
    ends = place[links.row], place[links.col]
    np.maximum.at(width, np.maximum(*ends), abs(ends[0] - ends[1]))
    if width.mean() > most:
        raise TooLarge(
            f"the steady state needs more than {rates.shape[0]:,} states, which are too many "
            f"to eliminate. Solve to a late time instead. Or: {SIMULATE.lower()}"
        )
