"""The longest step that the reactions allow.

Hops and reactions are taken in turn, which is exact only while reactions leave the counts even
across the lattice. If they make them uneven at the rate u, and hops or losses even them out at the
rate v, a step of length t is out by about u v t² / 12.

Where the study itself makes sites differ, any reaction is taken to be uneven, and the worst site
decides. Otherwise all sites are alike on average, and only correlations count: a meeting of two
copies, a burst, or a catalyst. The sites are then averaged over each reaction's firings.

Every count is taken to be at least what its reactions need, so a rare meeting is foreseen.
"""

from thetasweep.kernels.algorithms.splitting import state as sp
from thetasweep.kernels.algorithms.splitting.state import LEAVING, Splitting
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, inside, row
from thetasweep.kernels.core.state import COUNT, HELD
from thetasweep.kernels.native.jit import inline, on_demand, routine
from thetasweep.kernels.native.vectors import sqrt
from thetasweep.kernels.process.rates import reaction_rate

ERROR = 0.022  # that one reaction may cause
STIFFEST = 0.5  # a step, over the time in which a reaction's rate relaxes
SIMPLE_LOSS = 0.2  # the weight in that of a loss whose rate only immobile things decide
STEEPEST = 0.05  # a step, times the rate that a law gains at a jump
FORESEEN = 1 / 16  # the weight of a site that lacks a reactant, in the averages
SCANNED = 4  # a law is checked at so many standard deviations either side of each count
NEARLY_EVEN = 1 / 16  # of a reaction between two species: the share that feels how they hop


@routine
def _rate(s: Splitting, reaction: int, site: int) -> float:
    rate = reaction_rate(s, reaction, site, s.time)
    s.failure = 0  # a state that is not valid is an error only once a reaction meets it
    return rate


@inline
def _longest(uneven: float, mixing: float, loss: float) -> float:
    return sqrt(12.0 * ERROR / (uneven * sqrt(mixing * mixing + loss * loss)))


@inline
def _count(s: Splitting, site: int, species: int) -> int:
    return s.pools[site * s.tables.species + species, COUNT]


@on_demand
def scan_law(s: Splitting, channel: int, site: int) -> float:
    """Set the `slopes` of a law that is not mass action, and return its highest rate nearby."""
    reaction, most = s.tables.terms[s.tables.terms[channel]], 0.0
    for at in row(s.tables.reads, channel, 1):
        species = s.tables.reads[at]
        pool, count = site * s.tables.species + species, _count(s, site, species)
        spacing, slope, seen = int(sqrt(count + 0.0) + 0.5), 0.0, 0
        earlier = before = 0.0
        for offset in range(-SCANNED, SCANNED + 1):
            if 0 <= count + offset * spacing <= tb.MAX_COUNT and spacing:
                s.pools[pool, COUNT] = count + offset * spacing
                rate, seen = _rate(s, reaction, site), seen + 1
                if seen > 1:
                    slope = max(slope, abs(rate - before) / spacing)
                if seen > 2 and s.walks[species, LEAVING] and rate + before + earlier:
                    jump = (rate - 2.0 * before + earlier) ** 2 / max(rate, before, earlier)
                    s.longest = min(s.longest, STEEPEST / jump)
                earlier, before, most = before, rate, max(most, rate)
        s.pools[pool, COUNT], s.slopes[species] = count, slope
    s.batch.effort += 32
    return most


@inline
def _per_copy(amount: float, copies: float, leaving: float, gain: float) -> float:
    """An amount over a species' count, which is at least what the gain alone keeps there."""
    return amount * leaving / (copies * leaving + gain)


@inline
def _correlation(s: Splitting, channel: int, site: int, rate: float, mixing: float) -> float:
    """How fast mass action moves the counts away from independent Poisson numbers."""
    tables, orders, changes = s.tables, s.orders, s.changes
    rarest = second = INF
    for at in row(tables.reads, channel, 1):
        for _ in range(min(orders[channel, tables.reads[at]], 2)):
            count = _count(s, site, tables.reads[at]) + 0.0
            rarest, second = min(rarest, count), min(second, max(rarest, count))
    found = 2.0 * rate / (rarest * second)
    for at in row(tables.changes, channel, 2):
        species, change = tables.changes[at], tables.changes[at + 1]
        order, leaving = orders[channel, species], s.walks[species, LEAVING]
        copies = _count(s, site, species) if order else s.walks[species, sp.DENSITY]
        variance = rate * abs(change * (change - 1 + 2 * order)) * leaving / mixing
        found += _per_copy(variance, copies, leaving, rate * abs(change))
        for read in row(tables.reads, channel, 1):
            other = tables.reads[read]
            if other != species and changes[channel, other] >= 0:
                catalysis = (change * s.slopes[other]) ** 2 * _count(s, site, other)
                found += catalysis / (copies * leaving + rate * change * change)
    return found


@inline
def _gain(s: Splitting, channel: int, site: int, rate: float) -> float:
    """The most by which a reaction raises a mobile count, for each copy and unit of time."""
    tables, most = s.tables, 0.0
    for at in row(tables.changes, channel, 2):
        species, gain = tables.changes[at], rate * tables.changes[at + 1]
        if gain > 0 and s.walks[species, LEAVING]:
            leaving = s.walks[species, LEAVING] + s.walks[species, sp.LOSS]
            copies = _count(s, site, species) - (s.orders[channel, species] == 0)
            most = max(most, _per_copy(gain, max(copies, 0), leaving, gain))
    return most


@inline
def _note_turnover(s: Splitting, channel: int, site: int, rate: float) -> None:
    tables = s.tables
    for at in row(tables.changes, channel, 2):
        species = tables.changes[at]
        copies = _count(s, site, species) if s.orders[channel, species] else 1
        s.turnover[channel, species] = max(s.turnover[channel, species], rate / copies)


@inline
def _judge(s: Splitting, channel: int, site: int) -> None:
    """Add one site to a channel's row of `judged`."""
    tables, judged, mixing = s.tables, s.judged, s.judged[channel, sp.MIXING]
    if s.is_general[channel]:
        rate = scan_law(s, channel, site)
    else:
        rate = _rate(s, tables.terms[tables.terms[channel]], site)
    if not rate > 0:
        return
    _note_turnover(s, channel, site, rate)
    if not mixing:
        return
    answer, fastest, weight = 0.0, 0.0, rate
    for at in row(tables.reads, channel, 1):
        species = tables.reads[at]
        order = s.orders[channel, species]
        weight *= FORESEEN if s.own_counts[species] < order else 1.0
        if not s.is_general[channel]:
            s.slopes[species] = rate * order / _count(s, site, species) if order else 0.0
        if s.walks[species, LEAVING] or s.changes[channel, species]:
            answer += s.slopes[species]
            fastest = max(fastest, s.slopes[species] / max(order, 1))
    judged[channel, sp.FLUX] += weight
    judged[channel, sp.ANSWER] += weight * answer
    if s.is_uneven or s.is_general[channel]:
        uneven = max(fastest, _gain(s, channel, site, rate))
        s.longest = min(s.longest, _longest(uneven, mixing, fastest))
    else:
        judged[channel, sp.CORRELATION] += weight * _correlation(s, channel, site, rate, mixing)


@inline
def _judge_site(s: Splitting, site: int) -> None:
    base = site * s.tables.species
    for species in range(s.tables.species):
        s.own_counts[species] = count = s.pools[base + species, COUNT]
        if not s.pools[base + species, HELD]:
            s.pools[base + species, COUNT] = max(count, s.least_counts[species])
    for channel in range(s.tables.hop_channels, len(s.channels)):
        _judge(s, channel, site)
    for species in range(s.tables.species):
        s.pools[base + species, COUNT] = s.own_counts[species]


@inline
def _conclude(s: Splitting, channel: int) -> None:
    """Shorten the step for a channel's averages, and tell its species how much it feels them."""
    flux, mixing = s.judged[channel, sp.FLUX], s.judged[channel, sp.MIXING]
    answer, uneven = s.judged[channel, sp.ANSWER] / flux, s.judged[channel, sp.CORRELATION] / flux
    order, mobile, lost, loss = 0, 0, 0, 0.0
    for species in range(s.tables.species):
        moves = s.walks[species, LEAVING] > 0 and s.involves[channel, species] != 0
        own, loss = s.orders[channel, species] * moves, max(loss, s.walks[species, sp.LOSS] * moves)
        order, mobile = order + s.orders[channel, species], mobile + own
        lost += own > 0 and s.changes[channel, species] < 0
    is_simple = mobile == lost == 1 and not (s.is_uneven or s.is_general[channel])
    s.longest = min(s.longest, STIFFEST / (answer * (SIMPLE_LOSS if is_simple else 1.0)))
    s.longest = min(s.longest, _longest(min(uneven, mixing), mixing, loss))
    felt = INF if s.is_general[channel] else uneven + NEARLY_EVEN * answer * (order > 1)
    for species in range(s.tables.species):
        if s.involves[channel, species]:
            s.walks[species, sp.SENSITIVITY] = max(s.walks[species, sp.SENSITIVITY], felt)


@inline
def _add_up_turnover(s: Splitting, species: int) -> None:
    loss = growth = supply = 0.0
    for channel in range(s.tables.hop_channels, len(s.channels)):
        change = s.turnover[channel, species] * s.changes[channel, species]
        loss += max(-change, 0.0)
        growth += max(change, 0.0) * (s.orders[channel, species] > 0)
        supply += max(change, 0.0) * (s.orders[channel, species] == 0)
    s.walks[species, sp.LOSS], s.walks[species, sp.GROWTH] = loss, growth
    s.walks[species, sp.SUPPLY] = supply


@routine
def measure_reactions(s: Splitting) -> float:
    """Returns the longest step at the default epsilon, and fills in what `walks` says of them."""
    tables, s.longest = s.tables, INF
    for channel in range(tables.hop_channels, len(s.channels)):
        mixing = 0.0
        for species in range(tables.species):
            mixing = max(mixing, s.walks[species, LEAVING] * s.involves[channel, species])
            s.turnover[channel, species] = 0.0
        s.judged[channel, sp.MIXING], s.judged[channel, sp.FLUX] = mixing, 0.0
        s.judged[channel, sp.ANSWER] = s.judged[channel, sp.CORRELATION] = 0.0
    for site in range(tables.sites if len(s.channels) > tables.hop_channels else 0):
        if inside(tables, site):
            _judge_site(s, site)
    s.batch.effort += 2 * tables.sites * len(s.channels)
    for species in range(tables.species):
        s.walks[species, sp.SENSITIVITY] = INF if s.is_uneven else 0.0
        _add_up_turnover(s, species)
    for channel in range(tables.hop_channels, len(s.channels)):
        if s.judged[channel, sp.FLUX]:
            _conclude(s, channel)
    return s.longest
