"""Birth and death, for which the master equation gives every candidate's true error."""

import functools

import numpy as np
from support.theory import generator, netted, solve

import thetasweep as ts


def birth_death(seed=1, **overrides):
    return ts.load("birth-death", {"run.seed": seed, "run.times": [10], **overrides})


def _moves(theta):
    def moves(state):
        [n] = state
        up, down = netted(5 * n, n * (n - 1), [n], theta)
        return [(up if n < 45 else 0, (n + 1,)), (down, (n - 1,))]

    return moves


@functools.cache
def _distribution(theta):
    probabilities, _ = solve((20,), _moves(theta), 10)
    return np.array([n for [n] in probabilities]), np.array(list(probabilities.values()))


def true_statistic(theta, statistic, transform=lambda counts: counts):
    counts, probabilities = _distribution(theta)
    values = transform(counts)
    mean = probabilities @ values
    return mean if statistic == "mean" else np.sqrt(probabilities @ (values - mean) ** 2)


def mean_time_to_one(theta):
    moves = _moves(theta)
    states, rates = generator((20,), lambda state: moves(state) if state != (1,) else [])
    living = [index for index, state in enumerate(states) if state != (1,)]
    return np.linalg.solve(rates.toarray()[np.ix_(living, living)], -np.ones(len(living)))[0]
