"""Birth and death, for which the master equation gives every candidate's true error."""

import functools

import numpy as np

import thetasweep as ts


def birth_death(seed=1, **overrides):
    return ts.load("birth-death", {"run.seed": seed, "run.times": [10], **overrides})


@functools.cache
def _distribution(theta):
    solved = ts.master_equation(birth_death(**{"sweep.theta": [theta]}), tolerance=1e-12)
    return solved.copies.values, solved.probability.values.ravel()


def true_statistic(theta, statistic, transform=lambda counts: counts):
    counts, probabilities = _distribution(theta)
    values = transform(counts)
    mean = probabilities @ values
    return mean if statistic == "mean" else np.sqrt(probabilities @ (values - mean) ** 2)


def mean_time_to_one(theta):
    study = birth_death(**{"sweep.theta": [theta], "run.stop": "N == 1"})
    return ts.master_equation(study, steady=True).mean_time.item()
