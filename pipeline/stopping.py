"""When a point has run to its precision. That depends on nothing but its values, in order.

A point may stop only at a *look*: one of a fixed series of sizes, each 9% above the last. It stops
at the first at which its interval is narrow enough. Every eighth look also sets a least size, from
a low estimate of what the point needs. Work up to that size can be handed out at once.

A tighter precision never lowers a least size, so it stops where a fresh run would.
"""

import bisect
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from thetasweep.models.description.precision import Precision, Statistic
from thetasweep.models.description.variables import OBSERVED
from thetasweep.models.limits import REALISATIONS
from thetasweep.pipeline.estimates import mean_interval, quantile_interval, sd_interval
from thetasweep.pipeline.units import Part, extent, leading

FIRST_LOOK, LOOKS_TO_DOUBLE = 100, 8
LOOKS = [
    round(FIRST_LOOK * 2 ** (number / LOOKS_TO_DOUBLE))
    for number in range(LOOKS_TO_DOUBLE * REALISATIONS.bit_length())
]
TAIL = 0.025
SKEW_SIZE = 25  # Cochran's rule: Student's interval needs this many values times the skewness²


class Estimate(NamedTuple):
    """The statistic and its interval. The fields are in the order of the dashboard's columns."""

    n: int = 0
    value: float = math.nan
    low: float = math.nan
    high: float = math.nan
    censored: int = 0  # values that are inf or NaN


class Decision(NamedTuple):
    size: int  # the realisations that the point must have next, or has ended with
    expected: int  # a guess at how many it will end with
    is_precise: bool | None = None  # None until it has ended
    obstacle: str = ""  # why it never can be
    estimate: Estimate = Estimate()  # once it has ended


class _Look(NamedTuple):
    is_precise: bool
    needed: float  # a low estimate of the size at which it will be
    obstacle: str = ""
    estimate: Estimate = Estimate()


@dataclass(frozen=True)
class StoppingRule:
    precision: Precision
    most: int
    is_condition: bool  # whether the observable can only be 0 or 1

    def look(self, values: np.ndarray) -> _Look:
        n, p = len(values), Statistic.parse(self.precision.statistic).probability
        found = Estimate(n, censored=n - int(np.isfinite(values).sum()))
        if np.isnan(values).any():
            return _Look(False, math.inf, "has no value in some realisations", found)
        if p is None and found.censored:
            obstacle = "is inf in some realisations, as a censored passage is"
            return _Look(False, math.inf, obstacle, found)
        if p is None:
            low, value, high, least = self._moment(values)
        else:
            (low, value, high), least = quantile_interval(values, p, TAIL), 0
        if math.isfinite(value) and (n > 1 or self.precision.statistic != "sd"):
            found = Estimate(n, value, low, high, found.censored)
        if not math.isfinite(high - low):
            return _Look(False, 0, "", found)
        narrow, wide = sorted([value - low, high - value])
        is_precise = n >= least and wide <= self.precision.allowed(value)
        if not wide:
            return _Look(is_precise, 0, "", found)
        # The wide side of a proportion may shrink as fast as 1 / n, and that of a quantile between
        # tied values all at once.
        allowed = self.precision.allowed(max(-low, high))
        needed = n * max((narrow / allowed) ** 2, wide / allowed * (p is None))
        return _Look(is_precise, needed, "", found)

    def _moment(self, values: np.ndarray) -> tuple[float, float, float, float]:
        """As `analysis.estimate` gives them, and the least size at which they can be trusted."""
        n, mean = np.array(len(values)), values.mean()
        squares = (deviations := values - mean) * deviations
        is_constant = values.min() == values.max()
        variance = np.array(0.0 if is_constant else squares.sum() / (n - 1))
        is_binary = np.array(((values == 0) | (values == 1)).all())
        # Equal values say nothing of how far off the next may be, unless it must be 0 or 1.
        least = math.inf if is_constant and not self.is_condition else 0.0
        if self.precision.statistic == "mean":
            if not (is_binary or is_constant):
                least = SKEW_SIZE * np.mean(squares / variance * deviations) ** 2 / variance
            low, high = mean_interval(mean, variance, n, is_binary, False, TAIL)
            return float(low), float(mean), float(high), least
        terms = (squares - squares.mean()) ** 2
        freedom = min(terms.sum() ** 2 / (terms**2).sum(), n - 1) if terms.any() else n - 1
        fourth = (squares**2).mean()
        _, low, high = sd_interval(variance, fourth, np.array(freedom), n, is_binary, TAIL)
        return float(low), math.sqrt(variance), float(high), least


class PointValues:
    """The observable's values at one point, as they come in."""

    def __init__(self, rule: StoppingRule, values: np.ndarray | None = None) -> None:
        self._rule, self._values = rule, np.zeros(0) if values is None else values
        self._doubling, self._least = FIRST_LOOK, float(FIRST_LOOK)
        self._looked, self._latest = 0, _Look(False, 0)

    def add(self, part: Part) -> None:
        for piece in part.pieces:
            if piece.variable == OBSERVED.name:
                self._values[piece.span.columns] = piece.values[0]

    def decide(self, done: np.ndarray) -> Decision:
        """What is next, once these realisations are done. None of them is ever given up."""
        rule, known, begun = self._rule, leading(done), extent(done)
        while self._doubling <= known:
            n, needed = self._doubling, self._look(self._doubling).needed
            self._least = max(self._least, min(0.9 * needed, 2 * n), min(needed / 4, 16 * n))
            self._doubling *= 2
        may_stop = known == begun and known >= min(_look_from(max(self._least, known)), rule.most)
        if may_stop and (self._look(known).is_precise or known >= rule.most):
            last = self._latest
            return Decision(known, known, last.is_precise, last.obstacle, last.estimate)
        size = _look_from(max(self._least, begun, known + 1))
        size = max(rule.most if self._latest.obstacle else min(size, rule.most), begun)
        self._values = np.pad(self._values[:size], (0, max(size - len(self._values), 0)))
        expected = max(size, int(min(self._latest.needed, rule.most)))
        return Decision(size, expected, None, self._latest.obstacle)

    def _look(self, size: int) -> _Look:
        if size != self._looked:
            self._looked, self._latest = size, self._rule.look(self._values[:size])
        return self._latest


def _look_from(size: float) -> int:
    return LOOKS[bisect.bisect_left(LOOKS, size)]
