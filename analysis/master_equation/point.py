"""Solving one point of a sweep, and summing its states up as the dataset's variables."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from thetasweep.analysis.master_equation.channels import Channels
from thetasweep.analysis.master_equation.limits import Limits, TooLarge, Unaccounted
from thetasweep.analysis.master_equation.rules import Rules
from thetasweep.analysis.master_equation.states import Distribution
from thetasweep.analysis.master_equation.steady import steady_state
from thetasweep.analysis.master_equation.transient import Evolution
from thetasweep.models.errors import StudyError
from thetasweep.models.study import Study

MOST_VALUES = 2**27  # of one variable
DIGITS = 1e-5  # the error that is sought in a stop's chance, as a share of it
REFINEMENTS, REFINED_STATES = 3, 100_000

Arrays = dict[str, np.ndarray]


class Question(NamedTuple):
    study: Study
    steady: bool
    joint: Sequence[str]
    tolerance: float
    max_states: int


def solve_point(
    question: Question, point: Mapping[str, float], stored: np.ndarray | None
) -> Arrays:
    """A stop's chance may be far below the tolerance. That is then tightened, if it is cheap."""
    found, states = _solve(question, point, stored)
    with contextlib.suppress(TooLarge):
        for _ in range(REFINEMENTS if question.study.run.stops else 0):
            error = found["error"].max()
            least = (found["chance"] if question.steady else found["reached"][-1]).min()
            if error <= 10 * DIGITS * least or error < 1e-250:
                break
            tolerance = max(DIGITS * least or 1e-12 * error, 1e-280)
            most = min(max(4 * states, REFINED_STATES), question.max_states)
            tighter = question._replace(tolerance=tolerance, max_states=most)
            found, _ = _solve(tighter, point, stored)
    return found


def _solve(
    question: Question, point: Mapping[str, float], stored: np.ndarray | None
) -> tuple[Arrays, int]:
    """With the most states that it took. If the tails of draws matter, more of them are listed."""
    tolerance = question.tolerance
    tail = max(min(tolerance, 1e-8) ** 3 / 100 if question.steady else tolerance * 1e-7, 1e-300)
    limits = Limits(tolerance, question.max_states, tail)
    while True:
        rules = Rules(question.study, point, limits)
        try:
            return _attempt(question, Channels(rules), stored)
        except Unaccounted:
            if limits.tail <= 1e-300 or (rules.fault and limits.tail < tail):
                raise StudyError(rules.fault or "the tail of a draw is too long") from None
            limits = replace(limits, tail=max(limits.tail**2, 1e-300))


def _attempt(
    question: Question, channels: Channels, stored: np.ndarray | None
) -> tuple[Arrays, int]:
    rules, evolution = channels.rules, Evolution(channels, stored)
    if not question.steady:
        each = [_summed(question, rules, found) for found in evolution.at(rules.study.run.times)]
        arrays = {name: stacked([one[name] for one in each]) for name in each[0]}
        return arrays, evolution.most_states
    if channels.timed or rules.next_event_time() < math.inf:
        what = f"{channels.timed[0]} reads the time" if channels.timed else "it has a timed event"
        raise StudyError(f"steady=True needs a study that does not change in time, and {what}")
    start = evolution.distribution()
    ended = slice(evolution.space.size, None)
    limit, mean_time = steady_state(evolution.space, evolution.probability, start.error)
    states, probability, stops = (
        np.concatenate([own, first[ended]]) for own, first in zip(limit[:3], start[:3], strict=True)
    )
    found = _summed(question, rules, Distribution(states, probability, stops, limit.error))
    if rules.stops:
        found |= {"chance": found.pop("reached"), "mean_time": np.array(mean_time)}
    return found, len(limit.states)


def _summed(question: Question, rules: Rules, distribution: Distribution) -> Arrays:
    held = distribution.probability > 0
    states, p = distribution.states[held], distribution.probability[held]
    pools = rules.pools[[rules.index[name] for name in question.study.record.species]]
    copies = max((int(states[:, pool].max()) for pool in pools.ravel()), default=0) + 1
    check_values(pools.size * copies, "probability")
    each = np.array([np.bincount(states[:, pool], p, copies) for pool in pools.ravel()])
    each, counts = each.reshape(*pools.shape, copies), np.arange(copies)
    mean = each @ counts / p.sum()
    variance = (each * (counts - mean[..., np.newaxis]) ** 2).sum(axis=-1) / p.sum()
    found = {"probability": each, "count_mean": mean, "count_variance": variance}
    if question.joint:
        joint = (rules.pools[rules.index[name]].ravel() for name in question.joint)
        totals = [states[:, own].sum(axis=1) for own in joint]
        shape = [int(total.max()) + 1 for total in totals]
        check_values(math.prod(shape), "joint_probability")
        flat = np.bincount(np.ravel_multi_index(totals, shape), p, math.prod(shape))
        found["joint_probability"] = flat.reshape(shape)
    if rules.stops:
        reached = np.bincount(distribution.stops[held], p, len(rules.stops) + 1)
        found["reached"] = np.minimum(reached[1:], 1)
    return found | {"error": np.array(distribution.error)}


def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Along a new first axis, each padded with zeros to the largest."""
    shape = tuple(map(max, zip(*(array.shape for array in arrays), strict=True)))
    check_values(len(arrays) * math.prod(shape), "a distribution")
    whole = np.zeros((len(arrays), *shape))
    for number, array in enumerate(arrays):
        whole[(slice(number, number + 1), *(slice(size) for size in array.shape))] = array
    return whole


def check_values(count: int, name: str) -> None:
    if count > MOST_VALUES:
        raise TooLarge(
            f"{name} would hold {count:,} values, and the limit is {MOST_VALUES:,}; use fewer "
            "points or times, or leave the largest counts out of record.species and joint"
        )
