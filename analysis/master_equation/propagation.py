"""Moving a distribution on in time, under constant rates, by uniformisation.

Jumps are tried at one rate in every state, so the distribution is a Poisson mixture of the powers
of a stochastic matrix. Nothing is subtracted, so the smallest probabilities keep their digits.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from thetasweep.analysis.master_equation.draws import poisson_probability, reach
from thetasweep.analysis.master_equation.projection import OUTSIDE

SERIES_JUMPS = 1000  # that are tried in one step
DENSE_STATES = 1500  # the most for which the matrix may be squared instead
CALL_COST, DENSE_COST = 5000, 0.03  # of a product's overhead and a dense term, in sparse terms
LOOK_EVERY = 8  # terms


class Step(NamedTuple):
    after: np.ndarray | None  # None if it was given up, since too much had gone outside
    seen: np.ndarray  # a sum of the distributions on the way
    work: float  # in terms of sparse products, of which squaring has none
    gone_at_once: float = 0.0  # what went outside in the first few jumps


class Propagator:
    """Its vectors have the states, and then OUTSIDE and LOST."""

    def __init__(self, rates: sparse.csr_array) -> None:
        size, leaving = rates.shape[1], np.append(rates.sum(axis=1), [0, 0])
        self.is_left = leaving > 0
        self.rate = 1.02 * leaving.max() or 1e-300
        jumps = sparse.csr_array(
            (rates.data / self.rate, rates.indices, np.pad(rates.indptr, (0, 2), "edge")),
            shape=(size, size),
        )
        self._matrix = (jumps + sparse.diags_array(1 - leaving / self.rate)).T.tocsr()
        self._cost = self._matrix.nnz + size + CALL_COST
        self._square: tuple[float, float, np.ndarray] | None = None  # a lapse, its cut, its matrix

    def work_for(self, lapse: float) -> float:
        return min(self.rate * lapse * self._cost, self._dense_work(lapse))

    def longest(self, lapse: float) -> float:
        """The longest step, up to this lapse."""
        if self._dense_work(lapse) < self.rate * lapse * self._cost:
            return lapse
        return lapse / max(math.ceil(self.rate * lapse / SERIES_JUMPS), 1)

    def step(self, before: np.ndarray, lapse: float, cut: float, allowed: float) -> Step:
        """Terms of up to `cut` in all are left out. `allowed` may go outside."""
        if self._dense_work(lapse) < self.rate * lapse * self._cost:
            return self._by_squaring(before, lapse, cut)
        mean, seen, after = self.rate * lapse, before.copy(), np.zeros(len(before))
        first, weights = _poisson_weights(mean, cut)
        for term in range(first + len(weights)):
            if term >= first:
                after += weights[term - first] * before
            before = self._matrix @ before
            if term % LOOK_EVERY == LOOK_EVERY - 1:
                seen += before
                if term < mean and before[OUTSIDE] > 2 * allowed:
                    gone_at_once = before[OUTSIDE] * (term < LOOK_EVERY)
                    return Step(None, seen, term * self._cost, gone_at_once)
        return Step(after, seen + after, (first + len(weights)) * self._cost)

    def _dense_work(self, lapse: float) -> float:
        size = self._matrix.shape[0]
        if size > DENSE_STATES:
            return math.inf
        return DENSE_COST * size**3 * math.log2(2 + self.rate * lapse) + 30 * size * self._cost

    def _by_squaring(self, before: np.ndarray, lapse: float, cut: float) -> Step:
        seen, known = before.copy(), self._square
        if known and math.isclose(known[0], lapse, rel_tol=1e-15) and known[1] <= cut:
            after = known[2] @ before
            return Step(after, seen + after, 0.0)
        squarings = math.ceil(math.log2(2 + self.rate * lapse))
        cut /= 1000  # so that the matrix can serve again
        first, weights = _poisson_weights(self.rate * lapse / 2**squarings, cut / 2**squarings)
        power, matrix = np.eye(len(before)), np.zeros((len(before),) * 2)
        for weight in [*[0.0] * first, *weights]:
            matrix += weight * power
            power = self._matrix @ power
        for _ in range(squarings):
            matrix[matrix < 1e-150 * cut] = 0  # or their products would be slow, as subnormals
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=0)  # or rounding errors would double each time
            seen += matrix @ before
        self._square = lapse, cut, matrix
        return Step(matrix @ before, seen, 0.0)


def _poisson_weights(mean: float, cut: float) -> tuple[int, np.ndarray]:
    """The first count, and the probabilities from there. They are wrong by under `cut` in all."""
    width = reach(mean, max(cut / 4, 1e-305))
    counts = np.arange(max(math.ceil(mean - width), 0), math.floor(mean + width) + 1)
    weights = poisson_probability(counts, mean)
    return int(counts[0]), weights / weights.sum()
