"""Choose the length of a step, and whether steps pay at all.

At the default epsilon, the fastest particle tries one hop along each axis in a step, unless the
reactions allow less. If they allow well over two, and nothing is watched, it tries two. All the
limits scale with epsilon.
"""

from thetasweep.kernels.algorithms.splitting import state as sp
from thetasweep.kernels.algorithms.splitting.state import FASTEST, LEAVING, Splitting
from thetasweep.kernels.algorithms.splitting.stiffness import measure_reactions
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, inside, last_time, row
from thetasweep.kernels.core.state import COUNT
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.expressions.intervals import HIGH, LOW, enclose
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import WIDTH, bits, load, sqrt
from thetasweep.kernels.process.rates import rate_constant

USUAL_EPSILON = 0.03
MOST_TRIES = 4.0  # along an axis in a step, whatever epsilon is
SLOW = 0.75  # if a step twice as long is within this share of what is allowed, it is taken
SAMPLING = 0.5  # a step, times the rate at which a count forgets itself, if it is averaged in time
LEAST_STEPS = 12  # from the start or an event to a record, and within an average
RISE = 1.25  # of a species' highest count, beyond its noise, that calls for a review
VARIATION = 0.08  # of a law that reads the time, within a step
NEGLIGIBLE = 1e-12  # firings in a step
FINEST = 1 / 8  # of a step: such a law is followed by single events if it needs shorter ones
# In hops of the exact method: what a step costs by itself, and then in each site for a reaction,
# for a species along an axis, and for a count that is watched.
STEP_COSTS = (16.0, 0.05, 0.6, 0.3)


@inline
def coarseness(s: Splitting) -> float:
    return s.tables.epsilon / USUAL_EPSILON


@inline
def is_watched(s: Splitting) -> bool:
    return len(s.tables.tested) + len(s.tables.dwellers) + len(s.tables.levels) > 0


@routine
def measure_hops(s: Splitting) -> float:
    """Fill in what `walks` says of each species' hops and counts. Returns the rate of all hops."""
    tables, total = s.tables, 0.0
    for species in range(tables.species):
        fastest, copies, most = 0.0, 0, 0
        for site in range(tables.sites):
            count = s.pools[site * tables.species + species, COUNT]
            copies, most = copies + count, max(most, count)
        s.walks[species, sp.DENSITY] = copies / tables.sites
        s.walks[species, sp.CEILING] = min(RISE * most + sqrt(most + 4.0), tb.MAX_COUNT)
        for at in row(tables.hops, species, 1):
            for site in range(tables.sites):
                rate = rate_constant(s.values, s.channels, tables.hops[at], site)
                total += rate * s.pools[site * tables.species + species, COUNT]
                fastest = max(fastest, rate)
        # On a surface that is the rate of all of a site's links, which span two axes.
        has_links = tables.species_table[species, tb.ARCS] != NONE
        s.walks[species, FASTEST] = 0.25 * fastest if has_links else fastest
        s.walks[species, LEAVING] = fastest if has_links else fastest * tables.directions
    return total


@inline
def has_risen(s: Splitting) -> bool:
    """Whether a count has risen so far since the last review that the step may be too long."""
    risen = 0
    for species in range(s.tables.species if len(s.channels) > s.tables.hop_channels else 0):
        ceiling = int(s.walks[species, sp.CEILING])
        for at in range(0, len(s.walkers), WIDTH):
            risen |= bits(load(s.bulk, (species, at)) > ceiling)
    return risen != 0


@inline
def _pays(s: Splitting, hop_rate: float, length: float) -> bool:
    tables, (alone, reaction, axis, watched) = s.tables, STEP_COSTS
    in_a_site = reaction * (len(s.channels) - tables.hop_channels) + axis * tables.hop_channels / 2
    in_a_site += watched * tables.species * is_watched(s)
    return hop_rate * length > s.step_price * (alone + tables.sites * in_a_site)


@inline
def _longest_for_records(s: Splitting) -> float:
    """An average in time samples the counts between steps, so it needs several to a relaxation."""
    tables, longest = s.tables, INF
    record = s.next_record + (tables.times[s.next_record] == s.disturbed_at)
    if len(s.channels) > tables.hop_channels and record < len(tables.times):
        longest = (tables.times[record] - s.disturbed_at) / LEAST_STEPS
    for index in range(len(tables.dwellers)):
        walks, species = s.walks, tables.dwellers[index]
        rate = walks[species, LEAVING] + walks[species, sp.LOSS] + walks[species, sp.GROWTH]
        start = tables.average_start if len(tables.averaged) else 0.0
        start = max(start, tables.occupancy_start if len(tables.occupancy_bins) else 0.0)
        averaged = last_time(s) - start
        longest = min(longest, SAMPLING / rate, averaged / LEAST_STEPS)
    return longest


@routine
def review(s: Splitting) -> int:
    """Set the length of a step from `pools`. Returns 0 if single events would be quicker."""
    hop_rate, fastest = measure_hops(s), 0.0
    for species in range(s.tables.species):
        fastest = max(fastest, s.walks[species, FASTEST])
    length = min(coarseness(s), MOST_TRIES) / (2.0 * fastest)
    may_double = not is_watched(s) and 2.0 * coarseness(s) <= MOST_TRIES
    if not (length < INF and _pays(s, hop_rate, length * (1 + may_double))):
        return 0
    longest = measure_reactions(s)
    longest = coarseness(s) * min(longest, _longest_for_records(s))
    if not (_pays(s, hop_rate, longest) and s.time + FINEST * longest > s.time):
        return 0
    if may_double and 2.0 * length <= SLOW * longest:
        length *= 2.0
    shrinkage = 3 / 4  # a length with few binary digits takes few coins
    while length > longest:
        length, shrinkage = length * shrinkage, 0.5 / shrinkage
    s.length, s.step_events, taken = length, hop_rate * length, s.steps - s.reviewed_steps
    if s.in_bulk and taken >= 32:  # records, events and laws in time may have cut them short
        length = min(length, (s.time - s.reviewed_time) / taken)
    s.reviewed_steps, s.reviewed_time = s.steps, s.time
    return _pays(s, hop_rate, length)


@routine
def _is_steady(s: Splitting, program: int) -> int:
    tables, by_site = s.tables, s.tables.programs[program, tb.BY_SITE]
    for site in range(tables.sites if by_site else 1):
        if inside(tables, site) or not by_site:
            for species in range(tables.species):
                pool = site * tables.species + species
                s.intervals[pool, LOW] = s.intervals[pool, HIGH] = max(s.bulk[species, site], 1)
            enclose(s, program, site)
            variation = s.highs[0] - s.lows[0]
            is_small = variation <= VARIATION * coarseness(s) * abs(s.highs[0]) < INF
            if not (is_small or variation * s.length < NEGLIGIBLE):
                return 0
    return 1


@on_demand
def find_steady_length(s: Splitting) -> int:
    """How long every law that reads the time may be taken at its value in the middle of a step.

    Returns 0 if that is too short for steps, as it is before a jump.
    """
    tables, ahead = s.tables, min(2.0 * s.steady_length, 1024.0 * s.length)
    for reaction in range(len(tables.reactions)):
        law, forcing = tables.reactions[reaction, tb.LAW], tables.forced[reaction]
        program = law if forcing == NONE else tables.forcings[forcing]
        s.lookahead_end = s.time + ahead
        while tables.programs[law, tb.TIMED] and not _is_steady(s, program):
            ahead *= 0.5
            s.lookahead_end = s.time + ahead
            if ahead < FINEST * s.length:
                return 0
    s.steady_length, s.steady_until = ahead, s.time + ahead
    # Each lookahead may change a rate by VARIATION, so a few of them call for a review.
    s.review_at = min(s.review_at, s.steps + 4 * int(ahead / s.length + 1.0))
    return 1
