"""The distribution that a study tends to, and the mean time until a stop.

The chain passes through *transient* states, and ends in a *closed class*: a stopped state, or a set
that it never leaves. What goes outside from a transient state is gone, which bounds the error. In a
class with no end to it, ways out are ignored, and the set grows until they are taken very rarely.
The error is then the square root of their share of the time, which allows for long stays outside.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from thetasweep.analysis.master_equation.elimination import check_width, likeliest, time_spent
from thetasweep.analysis.master_equation.limits import Limits, TooLarge, Unaccounted
from thetasweep.analysis.master_equation.projection import OUTSIDE, Projection
from thetasweep.analysis.master_equation.states import Distribution

FIRST_STATES = 384  # so many cost no more to solve than a few
RAREST = 1e-290
SEARCHED_STATES = 30_000  # up to so many, a nonlinear study is searched for another stable state


class _Limit(NamedTuple):
    probability: np.ndarray
    mean_time: float
    error: float
    need: np.ndarray  # a weight for each state from which the set must grow


def steady_state(space: Projection, start: np.ndarray, error: float) -> tuple[Distribution, float]:
    """From a distribution that already has this error. Also gives the mean time to any stop."""
    limits, seen = space.channels.rules.limits, 0
    for _ in range(FIRST_STATES):
        if space.size >= min(FIRST_STATES, limits.states / 4) or space.size == seen:
            break
        is_new = 1.0 * (np.arange(space.size) >= seen)
        new = space.beyond(is_new, min(FIRST_STATES, limits.states // 4))
        seen, space = space.size, Projection(space.channels, np.concatenate([space.states, new]))
    while True:
        with np.errstate(all="ignore"):
            limit = _limit(space, np.pad(start, (0, space.size - len(start))), limits)
        if not limit.need.any():
            found = Distribution(space.states, limit.probability, space.stops, error + limit.error)
            return found, limit.mean_time
        space = space.grown(limit.need / limit.need.max(), space.size)


def _limit(space: Projection, start: np.ndarray, limits: Limits) -> _Limit:
    size, budget = space.size, 0.25 * limits.tolerance
    rates, (outside, lost) = space.rates[:, :OUTSIDE], space.rates[:, OUTSIDE:].toarray().T
    classes, labels = csgraph.connected_components(rates, connection="strong")
    if classes < size:  # or else no state is seen twice, and the order of the labels is triangular
        check_width(rates, limits)
    sources = np.repeat(labels, np.diff(rates.indptr))
    is_open = np.bincount(sources, sources != labels[rates.indices], size) > 0
    passing, is_closed = np.flatnonzero(is_open[labels]), ~is_open[labels]
    passing = passing[np.argsort(labels[passing], kind="stable")]

    times, arrived, rounding = np.zeros(size), start * is_closed, 0.0
    if passing.size and start[passing].any():
        onward = rates[passing]
        exits = onward @ is_closed + outside[passing] + lost[passing]
        times[passing] = time_spent(onward[:, passing], exits, start[passing], limits)
        excess = times[passing] @ exits / start[passing].sum()  # 1, but for rounding
        times, rounding = times / excess, min(abs(excess - 1), budget / 2)
        arrived += (times @ rates) * is_closed
    chances = np.bincount(labels, arrived, size)  # of each class
    shares = _within_classes(rates, labels, chances[labels] > 0, limits)
    if not (np.isfinite(times.sum()) and np.isfinite(shares).all()):
        raise TooLarge("the steady state takes longer than 1e300 to reach, which no float can hold")

    # In each class, the share of the time in which the next jump would leave the set.
    per_jump = shares / np.maximum(space.rates.sum(axis=1), 1e-300)
    escapes, tails = (np.bincount(labels, per_jump * way, size) for way in (outside, lost))
    rarest = RAREST if space.channels.rules.stops else max(min(limits.tolerance, 1e-8) ** 3, RAREST)
    searches = not space.channels.is_linear and size < min(SEARCHED_STATES, limits.states / 50)
    is_settled = escapes <= (RAREST if searches else rarest)
    probability = np.where(is_settled[labels], chances[labels] * shares, 0)
    faulty = probability * space.is_faulty
    if faulty.sum() > budget:
        raise space.channels.refuse(space.states[faulty.argmax()])
    probability -= faulty
    gone, unsettled = times @ outside, chances[~is_settled].sum()
    need = np.zeros(size)
    if gone > budget:
        need += _scaled(times, outside)
    if unsettled > budget:
        need += _scaled(per_jump * (chances / escapes)[labels], outside * ~is_settled[labels])
    unlisted = times @ lost + chances @ (tails * is_settled)
    has_long_tails = (tails * chances * is_settled > 1e3 * rarest).any()
    if not need.any() and (unlisted > budget or has_long_tails):
        raise Unaccounted
    error = gone + unsettled + unlisted + faulty.sum() + rounding
    error += chances @ (escapes * is_settled) ** 0.5
    never_stops = (probability[space.stops == 0] > 0).any()
    return _Limit(probability, math.inf if never_stops else times.sum(), error, need)


def _scaled(weights: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """The weights of the states with a way out, such that the largest flux is 1."""
    weights = np.where(outside > 0, weights, 0)
    return weights / (weights * outside).max()


def _within_classes(
    rates: sparse.csr_array, labels: np.ndarray, is_reached: np.ndarray, limits: Limits
) -> np.ndarray:
    """Each closed class's own stationary distribution: the times between visits to one root."""
    shares = 1.0 * is_reached
    members = np.flatnonzero(is_reached & (np.diff(rates.indptr) > 0))
    if members.size:
        own = rates if members.size == len(labels) else rates[members][:, members]
        order = np.argsort(-likeliest(own))
        is_root = np.zeros(len(members))
        is_root[order[np.unique(labels[members][order], return_index=True)[1]]] = 1
        exits, inner = own @ is_root, own.copy()
        inner.data *= 1 - is_root[inner.indices]
        shares[members] = time_spent(inner, exits, is_root, limits)
    return shares / np.maximum(np.bincount(labels, shares, len(labels)), 1e-300)[labels]
