"""Fire a reaction that has a draw or a delay, and deliver what it has delayed."""

from thetasweep.kernels.core.helpers import fail, quotient, row, to_count
from thetasweep.kernels.core.state import COUNT, HELD, OVERFLOW, State
from thetasweep.kernels.core.tables import MAX_COUNT, NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import routine_if
from thetasweep.kernels.process import pending
from thetasweep.kernels.process.pending import (
    GAIN,
    end_of_delay,
    first_pending,
    put_off,
    take_first,
)
from thetasweep.kernels.process.watch import edit, notice


@routine_if(lambda tables: tables.special.any())
def prepare_firing(s: State, channel: int, site: int) -> None:
    """Draw, and put off the gains. What changes at once is left in `firing`, beside `changes`."""
    tables, then = s.tables, s.time
    for at in row(tables.draws, channel, 2):
        program = tables.draws[at + 1]
        s.values[tables.draws[at]] = to_count(s, evaluate(s, program, site, s.time), program, site)
    if tables.delays[channel] != NONE:
        then = end_of_delay(s, tables.delays[channel], site)
    for at in row(tables.changes, channel, 2):
        pool, change = site * tables.species + tables.changes[at], tables.changes[at + 1]
        if tables.drawn[at] != NONE:
            change += int(s.values[tables.drawn[at]])
        change &= ~s.pools[pool, HELD]
        if change > MAX_COUNT:
            fail(s, OVERFLOW, tables.changes[at], site, 0.0)
            change = 0
        elif change > 0 and then > s.time:
            put_off(s, then, GAIN, pool, change)
            change = 0
        s.firing[at] = change


@routine_if(lambda tables: tables.max_pending)
def deliver_gains(s: State) -> int:
    """All that are due. Returns whether there were any."""
    delivered = 0
    while first_pending(s) <= s.time and s.pending[0, pending.TURN] == GAIN:
        pool, delivered = int(s.pending[0, pending.PLACE]), 1
        count = s.pools[pool, COUNT] + int(take_first(s))
        if count > MAX_COUNT:
            site = quotient(pool, s.tables.species)
            fail(s, OVERFLOW, pool - site * s.tables.species, site, 0.0)
        else:
            edit(s, pool, count)
            notice(s, pool)
    return delivered
