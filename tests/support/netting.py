"""The rules of netting in plain Python. `kernels/process/netting.py` is tested against them."""

import math
from collections.abc import Callable, Iterable

from thetasweep.models.process.netting import LEVEL_STRIDES, TIE


def net(a: float, b: float, counts: Iterable[float], theta: float) -> tuple[float, float]:
    """The rates at which two opposing events fire, given their propensities a and b.

    This is the paper's conditional difference model. While all the `counts` that the events change
    are at least Θ, only the surplus of one over the other fires: (a - b)⁺ and (b - a)⁺. Otherwise
    both fire in full. Either way the drift is a - b, so the mean-field equation is the same.

    For birth and death, a = λN and b = μN(N - 1), and the only count is N. For hops between sites
    k and k + 1, a = (D/h²) N_k and b = (D/h²) N_{k+1}, and the counts are N_k and N_{k+1}.
    Θ = ∞ gives the exact process, and Θ = 0 the paper's difference model.
    """
    if all(count >= theta for count in counts):
        return max(a - b, 0.0), max(b - a, 0.0)
    return a, b


def stride_length(
    a: float,
    b: float,
    n: float,
    theta: float,
    room: float = math.inf,
    is_clear: Callable[[int], bool] = lambda k: True,
    share: float = 1.0,
) -> int:
    """How many firings of an opposing pair `noise = "keep"` joins into one stride. 1 is exact.

    n is the least count / change² among the counts that the pair changes, and `room` the number of
    firings to the next level of `first_passage`. `is_clear` tests the pair's `guards`, and
    `share` is the study's `stride_share`.
    """
    balance = share * (a + b) / abs(a - b) if a != b else math.inf
    longest = min(math.sqrt(n / max(theta, 1)) + 1, balance, n / 2, room / LEVEL_STRIDES)
    k = max(math.floor(longest + TIE), 1)
    while k > 1 and not is_clear(k):
        k //= 2
    return k
