"""Spells of single events, for leaping and splitting where their steps would not pay."""

from __future__ import annotations

from thetasweep.kernels.algorithms.thinning.state import BLOCK, Thinning
from thetasweep.kernels.native.jit import inline

MOST_DOUBLINGS = 5


@inline
def refuse_steps(s: Thinning, shortest: int) -> int:
    """The length of the spell that follows, which each refusal in a row doubles."""
    s.refusals += 1
    return shortest << min(s.refusals - 1, MOST_DOUBLINGS)


@inline
def start_spell(s: Thinning) -> None:
    s.spell_end = s.draws + refuse_steps(s, 4 + len(s.weights) // 4)


@inline
def is_in_spell(s: Thinning) -> bool:
    """A block of trials that has been begun is finished."""
    return s.draws < s.spell_end or (s.spell_end != 0 and s.cursor < BLOCK)
