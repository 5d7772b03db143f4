"""Sets of states. A state is a row of counts, by species and then by site."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd


class Distribution(NamedTuple):
    states: np.ndarray
    probability: np.ndarray
    stops: np.ndarray  # in each state, the number of the stop that has ended it from 1, or else 0
    error: float


def in_site(values: np.ndarray, site: tuple[int, ...]) -> np.ndarray:
    """Of values by state and site."""
    return values.T[site[::-1]]


@functools.cache
def _factors(columns: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**64, size=columns, dtype=np.uint64) | np.uint64(1)


def keys_of(states: np.ndarray) -> np.ndarray:
    """A linear hash. Two of a million states share one with a chance of about 1e-7."""
    factors = _factors(states.shape[-1])
    return np.einsum("...i,i", states, factors, dtype=np.uint64, casting="unsafe")


def distinct(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct state first comes, in order, and which of those each row is."""
    which, keys = pd.factorize(keys_of(states))
    first = np.empty(len(keys), np.intp)
    first[which[::-1]] = np.arange(len(states))[::-1]
    return first, which


def merged(states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state once, with the sum of its weights."""
    first, which = distinct(states)
    return states[first], np.bincount(which, weights, len(first))
