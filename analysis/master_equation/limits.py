"""How accurate a solution must be, and how large it may grow."""

from dataclasses import dataclass

from thetasweep.models.errors import StudyError

TRANSITIONS, COUNTS = 10, 16  # that may be held for each state that is allowed
USUAL_STATES = 2_000_000
SIMULATE = "Simulate it with ts.run, or raise max_states or tolerance"


class TooLarge(StudyError):
    """The solution would take too much memory or time."""


class Unaccounted(Exception):
    """Too much probability went to the tails of draws, or to counts that cannot be."""


@dataclass(frozen=True)
class Limits:
    tolerance: float
    states: int
    tail: float  # an outcome of random draws that is less likely than this is left out

    def most_states(self, pools: int) -> int:
        return min(self.states, max(COUNTS * self.states, 2**20) // pools)

    def check_states(self, states: float, pools: int) -> None:
        if states > self.most_states(pools):
            raise self.too_many(pools)

    def too_many(self, pools: int) -> TooLarge:
        return TooLarge(
            f"the master equation needs more than {self.most_states(pools):,} states. {SIMULATE}. "
            "If a count grows without bound, a stop can end it"
        )

    def check_transitions(self, transitions: float) -> None:
        if transitions > (most := max(TRANSITIONS * self.states, 2**20)):
            raise TooLarge(f"the states have more than {most:,} transitions. {SIMULATE}")
