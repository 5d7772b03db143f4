"""Master equations solved directly, and comparisons of samples with what theory gives."""

import itertools
from collections import Counter

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

# The suite makes some thousands of comparisons. At these bounds a correct simulator fails one of
# them, for a fresh set of seeds, about once in a hundred.
STANDARD_ERRORS = 4.6
SMALLEST_P = 1e-5


def generator(start, moves):
    """The states that `moves(state) -> (rate, next state)` reaches, and the matrix of rates."""
    states, index, entries = [start], {start: 0}, []
    for row, state in enumerate(states):
        for rate, other in moves(state):
            if rate > 0 and other != state:
                if other not in index:
                    index[other] = len(states)
                    states.append(other)
                entries += [(row, index[other], rate), (row, row, -rate)]
    rows, columns, rates = zip(*entries, strict=True)
    shape = (len(states),) * 2
    return states, sparse.csr_array((np.array(rates, float), (rows, columns)), shape=shape)


def solve(start, moves, time):
    """Each state's probability at a time, and the mean number of events up to then."""
    states, rates = generator(start, moves)
    counting = sparse.hstack([rates, sparse.csr_array(-rates.diagonal()[:, None])])
    counting = sparse.vstack([counting, sparse.csr_array((1, len(states) + 1))])
    solution = expm_multiply(counting.T.tocsr() * time, np.eye(1, len(states) + 1)[0])
    return dict(zip(states, solution[:-1], strict=True)), solution[-1]


def changed(state, *changes):
    state = list(state)
    for index, change in changes:
        state[index] += change
    return tuple(state)


def edges(shape, periodic=(), walls=()):
    """Pairs of neighbouring sites, numbered in C order."""
    numbers = np.arange(np.prod(shape)).reshape(shape)
    for site, axis in itertools.product(np.ndindex(*shape), range(len(shape))):
        other = list(site)
        other[axis] += 1
        if other[axis] < shape[axis] or axis in periodic:
            other[axis] %= shape[axis]
            if numbers[site] not in walls and numbers[tuple(other)] not in walls:
                yield numbers[site], numbers[tuple(other)]


def netted(a, b, counts, theta):
    """The rates of two opposing moves that change these counts."""
    return (max(a - b, 0), max(b - a, 0)) if min(counts) >= theta else (a, b)


def p_value(samples, probabilities):
    """Pearson's test of whole states, with the rare ones pooled."""
    seen = Counter(map(tuple, np.reshape(samples, (len(samples), -1)).tolist()))
    if not seen.keys() <= probabilities.keys():
        return 0.0
    expected = len(samples) * np.array(list(probabilities.values()))
    observed = np.array([seen[state] for state in probabilities])
    order = np.argsort(expected)
    pooled = max(np.sum(expected < 10), np.searchsorted(np.cumsum(expected[order]), 10) + 1)
    starts = [0, *range(pooled, len(order))]
    expected, observed = (np.add.reduceat(x[order], starts) for x in (expected, observed))
    if len(starts) == 1:  # one state holds all the probability, and rarer ones may barely show
        return float(seen[max(probabilities, key=probabilities.get)] >= len(samples) - 30)
    return stats.chi2.sf(np.sum((observed - expected) ** 2 / expected), len(starts) - 1)


def assert_distribution(samples, probabilities):
    assert p_value(samples, probabilities) > SMALLEST_P


def assert_counts_follow(samples, distribution):
    """For one count a realisation, and a discrete distribution of SciPy's."""
    values = np.arange(distribution.ppf(1e-12), distribution.isf(1e-12) + 1, dtype=int)
    assert_distribution(
        samples, {(n,): p for n, p in zip(values, distribution.pmf(values), strict=True)}
    )


def assert_follows(samples, distribution):
    """For a continuous distribution of SciPy's."""
    assert stats.kstest(samples, distribution.cdf).pvalue > SMALLEST_P


def assert_mean(samples, expected, reference_error=0.0):
    """Along the first axis. `reference_error` is the standard error of a simulated reference."""
    samples = np.asarray(samples, float)
    error = np.hypot(samples.std(axis=0, ddof=1) / np.sqrt(len(samples)), reference_error)
    difference = samples.mean(axis=0) - expected
    assert np.all(np.abs(difference) <= STANDARD_ERRORS * error + 1e-12), (difference, error)


def assert_variance(samples, expected):
    samples = np.asarray(samples, float)
    squares = (samples - samples.mean(axis=0)) ** 2
    assert_mean(squares * len(samples) / (len(samples) - 1), expected)
