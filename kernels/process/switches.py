"""Find when time alone may next change a condition.

A switch is a comparison that reads the time. Its next check, in a site, is a time before which it
cannot change unless a count does. That is either the instant of the change, or one at which to
search further. The checks of a switch are the leaves of a binary tree, whose nodes hold the
earliest.
"""

import numpy as np

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, fail, last_time
from thetasweep.kernels.core.state import UNRESOLVED, State
from thetasweep.kernels.expressions.interpreter import evaluate
from thetasweep.kernels.expressions.intervals import enclose_in_time
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import as_float, as_word
from thetasweep.kernels.process.watch import is_finished, is_tested, mark_all_dirty, mark_dirty

PROGRAM, CONDITION, OF_COUNTS = range(3)  # the columns of `Tables.switches`
TRIES = 256  # intervals that one search may try, once it has made progress
MOST_TICKS = 1024  # neighbouring instants that it may have to evaluate


@routine
def _search(s: State, program: int, site: int, guess: float) -> float:
    """The next check. If `guess` is still ahead, a count has changed, and any progress will do."""
    good, end = s.time, min(last_time(s), s.solved_until)
    truth, tries, ticks = evaluate(s, program, site, good), 1 if guess > good else TRIES, 0
    length = (min(guess, end) if guess > good else end) - good
    while good < end:
        last = max(min(good + length, end), as_float(as_word(good) + np.uint64(1)))
        enclose_in_time(s, program, site, good, last)
        tries, length = tries - 1, last - good
        if s.lows[0] == truth == s.highs[0]:
            good, length = last, 2.0 * length
            if tries <= 0 and good < end:
                return good
        elif good < good + 0.5 * length < last:
            length *= 0.5
        elif evaluate(s, program, site, last) != truth:
            return last
        elif ticks == MOST_TICKS:
            fail(s, UNRESOLVED, program, site, last)
            break
        else:
            good, ticks = last, ticks + 1
    return INF


@inline
def _leaves(s: State, switch: int) -> int:
    by_site = s.tables.programs[s.tables.switches[switch, PROGRAM], tb.BY_SITE]
    return s.tables.sites if by_site else 1


@inline
def reset_checks(s: State) -> None:
    """At the start, and when a parameter has changed. Every site must then be dirty."""
    for switch in range(len(s.checks)):
        for node in range(2 * _leaves(s, switch)):
            s.checks[switch, node] = 0.0
    s.next_check = 0.0 if len(s.checks) else INF


@on_demand
def run_due_checks(s: State) -> None:
    """Have the conditions tested wherever a check is due."""
    for switch in range(len(s.checks)):
        leaves, node = _leaves(s, switch), 1
        if s.checks[switch, 1] <= s.time:
            s.last_switch = s.tables.switches[switch, PROGRAM]
        if leaves == 1 and s.checks[switch, 1] <= s.time:
            mark_all_dirty(s)
            s.sums_changed = 1
        while node:
            if s.checks[switch, node] <= s.time:
                if node < leaves:
                    node *= 2
                    continue
                mark_dirty(s, node - leaves)
            while node & 1:
                node >>= 1
            node += node > 0


@on_demand
def renew_checks(s: State) -> None:
    """Find new checks for those that were due, and where a change of counts may have moved one."""
    table, checks, s.next_check = s.tables.switches, s.checks, INF
    for switch in range(len(table)):
        leaves, condition = _leaves(s, switch), table[switch, CONDITION]
        for index in range(s.dirty_count if leaves > 1 else 1):
            site = s.dirty[index] if leaves > 1 else 0
            node = leaves + site
            if is_finished(s, condition) or (leaves > 1 and not is_tested(s, condition, site)):
                checks[switch, node] = INF
            elif table[switch, OF_COUNTS] or checks[switch, node] <= s.time:
                program = table[switch, PROGRAM]
                checks[switch, node] = _search(s, program, site, checks[switch, node])
            while node > 1:
                node >>= 1
                checks[switch, node] = min(checks[switch, 2 * node], checks[switch, 2 * node + 1])
        s.next_check = min(s.next_check, checks[switch, 1])
