"""The sequential equivalence test: its interim analyses, their shares of the risk, and verdicts."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from thetasweep.calibration.confidence import Comparison

CERTIFIED, OUTSIDE, UNDECIDED = "certified", "outside", "undecided"
FIRST_INTERIM = 125  # realisations; each later analysis has twice as many
LEAST_REALISATIONS = 100  # for any verdict
HALF_RISK_INTERIMS = 10  # half of the risk is spent in the first so many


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


def interims(most: int, risk: float) -> Iterator[tuple[int, float]]:
    """The realisations of each interim analysis, and its share of `risk`.

    The shares of an endless series add up to `risk`, so a larger budget changes no earlier verdict.
    """
    for interim in itertools.count():
        size = FIRST_INTERIM << interim
        later = interim + HALF_RISK_INTERIMS
        yield min(size, most), risk * HALF_RISK_INTERIMS / (later * (later + 1))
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
    """Withdraw a certificate, because the exact process shows that its statistic does not exist."""
    if check.verdict != CERTIFIED:
        return check
    unknown = (-math.inf, math.inf)
    return replace(check, error=math.nan, interval=unknown, verdict=UNDECIDED, note=note)


def deciding(checks: Sequence[Check]) -> Check:
    """The check that decides a candidate's verdict: it is certified only if all checks are.

    A wrong certificate needs the check that is truly outside to pass. So the risk need not be
    divided among the checks.
    """
    order = (CERTIFIED, UNDECIDED, OUTSIDE)
    return max(checks, key=lambda c: (order.index(c.verdict), max(map(abs, c.interval))))
