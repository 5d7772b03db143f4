from fractions import Fraction

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from thetasweep.pipeline.store.format.moments import add_sums, mean_and_variance

LARGEST = 2**31 - 1
counts = st.integers(0, 3) | st.integers(LARGEST - 3, LARGEST) | st.integers(0, LARGEST)
# Each count, and how many realisations had it.
groups = st.lists(
    st.tuples(counts, st.integers(1, 3) | st.integers(1, 2**28)), min_size=2, max_size=6
)


def sums_of(count, times):
    high, low = divmod(times * count**2, 2**64)
    return {
        "count_sum": np.array([times * count], np.int64),
        "square_low": np.array([low], np.uint64),
        "square_high": np.array([high], np.uint64),
    }


@given(groups)
@settings(derandomize=True, deadline=None, max_examples=300)
def test_mean_and_variance_agree_with_exact_fractions(groups):
    total = sums_of(0, 0)
    for group in groups:
        add_sums(total, np.array([0]), sums_of(*group))
    n = sum(times for _, times in groups)
    mean = Fraction(sum(count * times for count, times in groups), n)
    variance = sum(times * (count - mean) ** 2 for count, times in groups) / (n - 1)
    found = mean_and_variance(total, np.array([n]))
    assert np.allclose(found, [[float(mean)], [float(variance)]], rtol=1e-15, atol=0)


def test_too_few_realisations_give_nan():
    assert np.isnan(mean_and_variance(sums_of(0, 0), np.array([0]))).all()
    mean, variance = mean_and_variance(sums_of(5, 1), np.array([1]))
    assert mean == 5
    assert np.isnan(variance)
