"""The equivalence test: when to look, how much risk each look may take, and what it concludes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from thetasweep.calibration.confidence import Comparison

CERTIFIED, OUTSIDE, UNDECIDED = "certified", "outside", "undecided"
FIRST_LOOK = 125  # realisations; each later look has twice those of the one before
LEAST_REALISATIONS = 100  # for any verdict
SPREAD = 10  # half of the risk is spent in so many looks


@dataclass(frozen=True)
class Check:
    """One statistic of one observable, at one Θ."""

    observable: str
    statistic: str
    value: float
    exact: float
    error: float  # (value - exact) / |exact|, or for "ks" the distance
    interval: tuple[float, float]
    verdict: str
    realisations: int
    note: str = ""  # what stands in the way of a verdict


def looks(most: int, risk: float) -> Iterator[tuple[int, float]]:
    """The size of each look, and its share of `risk`.

    The shares add up to `risk` over endless looks, so a larger budget changes no earlier verdict.
    """
    for look in itertools.count():
        size = FIRST_LOOK << look
        yield min(size, most), risk * SPREAD / ((look + SPREAD) * (look + SPREAD + 1))
        if size >= most:
            return


def judge(
    observable: str, statistic: str, comparison: Comparison, realisations: int, tolerance: float
) -> Check:
    low, error, high = map(float, comparison.error)
    verdict, note = UNDECIDED, comparison.obstacle
    if realisations < LEAST_REALISATIONS:
        note = note or f"a verdict needs {LEAST_REALISATIONS} realisations or more"
    elif low > tolerance or high < -tolerance:
        verdict, note = OUTSIDE, ""
    elif -tolerance <= low and high <= tolerance and not note:
        verdict = CERTIFIED
    values = (comparison.value, comparison.exact, error)
    return Check(observable, statistic, *values, (low, high), verdict, realisations, note)


def withdrawn(check: Check, note: str) -> Check:
    """A certificate is void once the exact process shows that its statistic does not exist."""
    if check.verdict != CERTIFIED:
        return check
    unknown = (-math.inf, math.inf)
    return replace(check, error=math.nan, interval=unknown, verdict=UNDECIDED, note=note)


def deciding(checks: Sequence[Check]) -> Check:
    """The check that speaks for a candidate, which is certified only if all of them are.

    To certify wrongly, the one check that is truly outside must pass. So many checks need no
    smaller a risk than one.
    """
    order = (CERTIFIED, UNDECIDED, OUTSIDE)
    return max(checks, key=lambda c: (order.index(c.verdict), max(map(abs, c.interval))))
