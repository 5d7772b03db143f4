"""How much faster a candidate is than the exact process, and whether that is more than noise."""

import math
from collections.abc import Sequence

from thetasweep.calibration.sampling import Ensemble
from thetasweep.calibration.saved import Increment

LEAST_SPEEDUP = 1.1  # a smaller gain is within the noise of timing, and not worth an approximation
# Every candidate runs as many realisations as take the exact process so long. A certified one runs
# for so long itself, since the fixed cost of a few small batches would hide which is the fastest.
TIMING_SECONDS = 0.1


def is_timed(ensemble: Ensemble, size: int) -> bool:
    return sum(part.cpu_time for part in ensemble.first_increments(size)) >= TIMING_SECONDS


def speedup(candidate: Ensemble, exact: Ensemble) -> tuple[float, bool]:
    """The ratio of the CPU times for a realisation, and whether it can be trusted."""
    ours, theirs = candidate.increments, exact.first_increments(candidate.size)
    if not (ours and theirs):
        return math.nan, False
    (time, events), (exact_time, exact_events) = _cost(ours), _cost(theirs)
    if not time:
        return math.nan, False
    # Other load can slow an increment, so the gain must hold with any one exact one left out.
    others = ([*theirs[:n], *theirs[n + 1 :]] for n in range(len(theirs)))
    least = min([exact_time, *(_cost(increments)[0] for increments in others if increments)])
    # Netting saves time only by firing fewer events, and those are counted without noise.
    fewer = candidate.approximation.steps or exact_events > LEAST_SPEEDUP * events
    return exact_time / time, fewer and least >= LEAST_SPEEDUP * time


def _cost(increments: Sequence[Increment]) -> tuple[float, float]:
    """CPU seconds and events for each realisation."""
    size = sum(increment.values.shape[1] for increment in increments)
    return sum(p.cpu_time for p in increments) / size, sum(p.events for p in increments) / size
