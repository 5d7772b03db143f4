"""Every outcome of the random draws in a start, a burst or an event, with its probability."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import special

from thetasweep.analysis.master_equation.limits import Limits
from thetasweep.analysis.master_equation.states import distinct
from thetasweep.models import limits as model_limits
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.evaluate import round_half_up
from thetasweep.models.expression.functions import DRAWS
from thetasweep.models.expression.nodes import Call, Expression, Name, Number, functions
from thetasweep.models.process.rounding import is_fraction

Site = tuple[int, ...]
# An expression's value at a site, given the rows that it is wanted for and what each has drawn.
Evaluate = Callable[[Expression, Site, np.ndarray, dict[str, np.ndarray]], np.ndarray]
# The least and greatest value that are listed, the number of tails cut off, and the probabilities.
Law = tuple[np.ndarray, np.ndarray, Any, Callable[[np.ndarray, np.ndarray], np.ndarray]]


def reach(variance: Any, tail: float) -> Any:
    """Bernstein's bound on how far a Poisson or binomial count strays, but for such a tail."""
    log = -math.log(tail)
    return log / 3 + np.sqrt(log**2 / 9 + 2 * log * variance)


def poisson_probability(count: np.ndarray, mean: Any) -> np.ndarray:
    return np.exp(special.xlogy(count, mean) - mean - special.gammaln(count + 1))


def _poisson(tail: float, mean: np.ndarray) -> Law:
    width = np.where(mean > 0, reach(mean, tail), np.where(mean == 0, 0, np.nan))
    low, high = np.maximum(np.ceil(mean - width), 0), np.floor(mean + width)
    return low, high, 1 * (low > 0) + (mean > 0), lambda k, at: poisson_probability(k, mean[at])


def _binomial(tail: float, trials: np.ndarray, p: np.ndarray) -> Law:
    n = round_half_up(trials)
    width = np.where((n >= 0) & (p >= 0) & (p <= 1), reach(n * p * (1 - p), tail), np.nan)
    low, high = np.maximum(np.ceil(n * p - width), 0), np.minimum(np.floor(n * p + width), n)

    def probability(k: np.ndarray, at: np.ndarray) -> np.ndarray:
        ways = -np.log1p(n[at]) - special.betaln(k + 1, n[at] - k + 1)
        return np.exp(ways + special.xlogy(k, p[at]) + special.xlog1py(n[at] - k, -p[at]))

    return low, high, 1 * (low > 0) + (high < n), probability


def _geometric(tail: float, mean: np.ndarray) -> Law:
    ratio = np.where(mean >= 0, mean / (1 + mean), np.nan)
    high = np.floor(math.log(tail) / np.log(ratio))
    return 0 * mean, high, mean > 0, lambda k, at: ratio[at] ** k / (1 + mean[at])


def _floored(tail: float, name: str, shift: np.ndarray, *given: np.ndarray) -> Law:
    """Of floor(draw + shift), for a continuous draw."""
    from scipy import stats

    def law(at: Any) -> Any:
        a, b = given[0][at], given[-1][at]
        return {
            "uniform": lambda: stats.uniform(a, np.where(a == b, 1e-300, b - a)),
            "normal": lambda: stats.norm(a, b + 1e-300),
            "lognormal": lambda: stats.lognorm(b + 1e-300, scale=np.exp(a)),
            "exponential": lambda: stats.expon(scale=a + 1e-300),
            "gamma": lambda: stats.gamma(a, scale=b + 1e-300),
        }[name]()

    def probability(k: np.ndarray, at: np.ndarray) -> np.ndarray:
        own, ends = law(at), np.nextafter([k - shift[at], k + 1 - shift[at]], -np.inf)
        below, above = own.cdf(ends), own.sf(ends)
        return np.where(below[0] < 0.5, below[1] - below[0], above[0] - above[1])

    ends = (np.floor(end + shift) for end in (law(...).ppf(tail), law(...).isf(tail)))
    return next(ends), next(ends), 2 * (name != "uniform"), probability


_WHOLE: dict[str, Callable[..., Law]] = {
    "poisson": _poisson,
    "binomial": _binomial,
    "geometric": _geometric,
}


class Branches:
    """The ways in which some states may change. Each draw splits every branch."""

    def __init__(self, states: np.ndarray, evaluate: Evaluate, limits: Limits) -> None:
        self._evaluate, self._limits = evaluate, limits
        self.rows = np.arange(len(states))
        self.weights: np.ndarray = np.ones(len(states))
        self.after = states.copy()
        self.drawn: dict[str, np.ndarray] = {}
        self.lost = np.zeros(len(states))  # for each first state: what no branch has
        self.fault = ""  # what was not allowed in some branch

    def value(self, expression: Expression, site: Site, meaning: str) -> np.ndarray:
        """In each branch, once they have been split by the expression's draws."""
        return self._plain(self._without_draws(expression, site, meaning), site)

    def split(self, weights: np.ndarray, name: str) -> None:
        """Split each branch by these probabilities, and give the choice a name."""
        self._limits.check_transitions(len(self.rows) * len(weights))
        at, choice = np.divmod(np.arange(len(self.rows) * len(weights)), len(weights))
        self._take(at, weights[choice], {name: choice})

    def draw_count(self, name: str, expression: Expression, site: Site, meaning: str) -> None:
        """Put an amount under a name in `drawn`, rounded up or down at random."""
        self.drawn[name] = amount = self.value(expression, site, meaning)
        self._require((amount >= -0.5) & (amount < model_limits.COPIES + 0.5), meaning)
        amount = self.drawn.pop(name)
        split = np.flatnonzero(is_fraction(amount))
        counts, chance = round_half_up(amount), np.ones(len(amount))
        counts[split], rest = np.divmod(amount[split], 1)
        chance[split] -= rest
        at = np.concatenate([np.arange(len(amount)), split])
        both = np.append(counts, counts[split] + 1).astype(np.int64)
        self._take(at, np.append(chance, rest), {name: both})

    def merge(self, keeping: Iterable[str] = ()) -> None:
        """Forget the other draws, and join the branches that then agree."""
        self.drawn = {name: self.drawn[name] for name in keeping}
        first, which = distinct(np.column_stack([self.rows, self.after, *self.drawn.values()]))
        weights = np.bincount(which, self.weights, len(first))
        self._select(first)
        self.weights = weights

    def _plain(self, expression: Expression, site: Site) -> np.ndarray:
        return self._evaluate(expression, site, self.rows, self.drawn)

    def _without_draws(self, node: Expression, site: Site, meaning: str) -> Expression:
        if not isinstance(node, Call) or functions(node).isdisjoint(DRAWS):
            return node
        leading, draw = tuple[Expression, ...](), node
        match node:
            case Call("floor", (Call("add", (Call(name) as inner, shift)),)) if name in DRAWS:
                leading, draw = ((shift,), inner) if name not in _WHOLE else ((), node)
            case Call("floor", (Call(name) as inner,)) if name in DRAWS and name not in _WHOLE:
                leading, draw = (Number(0.0),), inner
            case Call(name) if name in ("sum", "neighbours") or name in DRAWS.keys() - _WHOLE:
                raise StudyError(
                    f"the master equation cannot list the outcomes of {node} in {meaning}; use "
                    "poisson, binomial or geometric, or floor() of one other draw"
                )
        parts = tuple(self._without_draws(a, site, meaning) for a in (*leading, *draw.arguments))
        if draw.function not in DRAWS:
            return Call(draw.function, parts)
        name = f"draw {len(self.drawn)}"
        self._draw(name, draw.function, [self._plain(part, site) for part in parts], meaning)
        return Name(name)

    def _draw(self, name: str, function: str, given: list[np.ndarray], meaning: str) -> None:
        tail = self._limits.tail
        with np.errstate(all="ignore"):
            law = _WHOLE[function](tail, *given) if function in _WHOLE else None
            low, high, tails, probability = law or _floored(tail, function, *given)
            is_allowed = np.isfinite(high - low)
            sizes = np.where(is_allowed, high - low + 1, 0)
            self._limits.check_transitions(sizes.sum() * max(self.after.shape[1] / 4, 1))
            self._lose(np.where(is_allowed, tail * tails, 1.0))
            if not is_allowed.all():
                self.fault = f"{meaning} has a draw whose arguments are not allowed"
            sizes = sizes.astype(np.intp)
            at = np.repeat(np.arange(len(sizes)), sizes)
            values = np.arange(len(at)) + (low - (sizes.cumsum() - sizes))[at]
            self._take(at, probability(values, at), {name: values})

    def _require(self, is_allowed: np.ndarray, meaning: str) -> None:
        if not is_allowed.all():
            self.fault = f"{meaning} may be negative or too large, and so no count"
            self._lose(~is_allowed)
            self._select(is_allowed)

    def _lose(self, shares: np.ndarray) -> None:
        self.lost += np.bincount(self.rows, self.weights * shares, len(self.lost))

    def _take(self, at: np.ndarray, chances: np.ndarray, new: dict[str, np.ndarray]) -> None:
        weights = self.weights[at] * chances
        is_kept = weights >= self._limits.tail
        self.lost += np.bincount(self.rows[at[~is_kept]], weights[~is_kept], len(self.lost))
        self._select(at[is_kept])
        self.weights = weights[is_kept]
        self.drawn |= {name: values[is_kept] for name, values in new.items()}

    def _select(self, at: np.ndarray) -> None:
        self.rows, self.weights, self.after = self.rows[at], self.weights[at], self.after[at]
        self.drawn = {name: values[at] for name, values in self.drawn.items()}
