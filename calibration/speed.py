"""How much faster a candidate is than the exact process, and whether that is more than noise."""

from __future__ import annotations

import math
from collections.abc import Sequence

from thetasweep.calibration.sampling import Ensemble
from thetasweep.calibration.saved import Piece

LEAST_SPEEDUP = 1.1  # a smaller gain is within the noise of timing, and not worth an approximation
# Every candidate runs as many realisations as take the exact process so long. A certified one runs
# for so long itself, since the fixed cost of a few small batches would hide which is the fastest.
TIMING_SECONDS = 0.1


def is_timed(ensemble: Ensemble, size: int) -> bool:
    return sum(piece.cpu_time for piece in ensemble.first_pieces(size)) >= TIMING_SECONDS


def speedup(candidate: Ensemble, exact: Ensemble) -> tuple[float, bool]:
    """The ratio of the CPU times for a realisation, and whether it can be trusted."""
    ours, theirs = candidate.pieces, exact.first_pieces(candidate.size)
    if not (ours and theirs):
        return math.nan, False
    (time, events), (exact_time, exact_events) = _cost(ours), _cost(theirs)
    if not time:
        return math.nan, False
    # A disturbance slows a piece down, so the gain must not rest on any one of the exact pieces.
    others = ([*theirs[:n], *theirs[n + 1 :]] for n in range(len(theirs)))
    least = min([exact_time, *(_cost(pieces)[0] for pieces in others if pieces)])
    # Netting saves time only by firing fewer events, and those are counted without noise.
    fewer = candidate.approximation.steps or exact_events > LEAST_SPEEDUP * events
    return exact_time / time, fewer and least >= LEAST_SPEEDUP * time


def _cost(pieces: Sequence[Piece]) -> tuple[float, float]:
    """CPU seconds and events for each realisation."""
    size = sum(piece.values.shape[1] for piece in pieces)
    return sum(p.cpu_time for p in pieces) / size, sum(p.events for p in pieces) / size
