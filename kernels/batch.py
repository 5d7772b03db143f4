"""What a simulator is asked for, and what it hands back."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

# Raised once in each release that changes the random numbers behind a seed.
STREAM_VERSION = 3


@dataclass(frozen=True)
class Batch:
    """The same realisations at each of one or more points."""

    seed: int
    realisations: range
    # Sweep key or sample column -> its value at each point. Empty means one point, as written.
    points: Mapping[str, np.ndarray] = field(default_factory=dict)
    # Each point's row in a table of samples. It joins the key of the random stream.
    rows: np.ndarray | None = None
    # Return the counts of every realisation, whatever the study records.
    all_counts: bool = False


@dataclass(frozen=True)
class Failure:
    point: int  # its position in the batch
    realisation: int
    message: str  # the cause, the time and the state


@dataclass(frozen=True)
class BatchResult:
    """Arrays whose first axis is the batch's point. Those of a point that failed mean nothing.

    `variables` and `sums` are as `models.description.record` declares them. The sums go on with
    their own dimensions, and all else has an axis for the batch's realisations before those.
    """

    variables: dict[str, np.ndarray]
    observables: dict[str, np.ndarray]
    first_times: dict[str, np.ndarray]
    varied: dict[str, np.ndarray]
    sums: dict[str, np.ndarray]
    failures: list[Failure]  # at most one for each point
    cpu_time: float  # seconds spent simulating, without compilation
    warnings: dict[str, str]  # by subject, which is warned of once in a run


class Interrupted(Exception):
    """The caller asked a running batch to stop."""
