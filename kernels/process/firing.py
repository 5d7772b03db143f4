"""Fire a channel, with its draws and its delay, and deliver what has been delayed."""

from thetasweep.kernels.core.helpers import fail, quotient, row, to_count
from thetasweep.kernels.core.space import changed_pool
from thetasweep.kernels.core.state import COUNT, HELD, OVERFLOW, State
from thetasweep.kernels.core.tables import MAX_COUNT, NONE
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.native.jit import inline, on_demand
from thetasweep.kernels.process import pending
from thetasweep.kernels.process.watch import edit, notice


@on_demand
def prepare_firing(s: State, channel: int, site: int) -> None:
    """Draw, and put off the gains. What changes at once is left in `firing`, beside `changes`."""
    tables, then = s.tables, s.time
    for at in row(tables.draws, channel, 2):
        program = tables.draws[at + 1]
        s.values[tables.draws[at]] = to_count(s, evaluate(s, program, site, s.time), program, site)
    if tables.delays[channel] != NONE:
        then = pending.end_of_delay(s, tables.delays[channel], site)
    for at in row(tables.changes, channel, 2):
        pool, change = site * tables.species + tables.changes[at], tables.changes[at + 1]
        if tables.drawn[at] != NONE:
            change += int(s.values[tables.drawn[at]])
        change &= ~s.pools[pool, HELD]
        if change > MAX_COUNT:
            fail(s, OVERFLOW, tables.changes[at], site, 0.0)
            change = 0
        elif change > 0 and then > s.time:
            pending.put_off(s, then, pending.GAIN, pool, change)
            change = 0
        s.firing[at] = change


@on_demand
def deliver_gains(s: State) -> int:
    """All that are due. Returns whether there were any."""
    delivered = 0
    while pending.first_pending(s) <= s.time and s.pending[0, pending.TURN] == pending.GAIN:
        pool, delivered = int(s.pending[0, pending.PLACE]), 1
        count = s.pools[pool, COUNT] + int(pending.take_first(s))
        if count > MAX_COUNT:
            site = quotient(pool, s.tables.species)
            fail(s, OVERFLOW, pool - site * s.tables.species, site, 0.0)
        else:
            edit(s, pool, count)
            notice(s, pool)
    return delivered


@inline
def change_counts(s: State, channel: int, site: int, across: int) -> None:
    changes, special = s.tables.changes, s.tables.special[channel]
    if special:
        prepare_firing(s, channel, site)
    if len(s.tallies):
        s.tallies[channel] += 1
    s.events += 1
    for at in row(changes, channel, 2):
        pool = changed_pool(s, at, site, across)
        s.pools[pool, COUNT] += s.firing[at] if special else changes[at + 1] & ~s.pools[pool, HELD]
        if s.pools[pool, COUNT] < 0:  # it has wrapped
            fail(s, OVERFLOW, changes[at], pool // s.tables.species, 0.0)
