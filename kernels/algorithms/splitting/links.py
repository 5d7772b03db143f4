"""Move the particles of a species on a surface, one at a time, each as the true walk would."""

from thetasweep.kernels.algorithms.splitting.hops import check_overflow
from thetasweep.kernels.algorithms.splitting.state import Splitting
from thetasweep.kernels.core.state import HELD
from thetasweep.kernels.core.streams import minus_log, uniform
from thetasweep.kernels.expressions.draws import binomial, poisson
from thetasweep.kernels.native.jit import inline, on_demand
from thetasweep.kernels.native.vectors import exp, log
from thetasweep.kernels.process.constants import pick_link
from thetasweep.kernels.process.rates import rate_constant


@inline
def _walk(s: Splitting, species: int, hop: int, site: int, left: float) -> None:
    """One particle, which hops now and then has so much time left. A held site swallows it."""
    while left >= 0:
        site = pick_link(s, species, site, uniform(s.stream))
        s.events += 1
        if s.pools[site * s.tables.species + species, HELD]:
            return
        left -= minus_log(uniform(s.stream)) / rate_constant(s.values, s.channels, hop, site)
    s.walkers[site] += 1


@on_demand
def walk_links(s: Splitting, species: int) -> None:
    tables, hop, events = s.tables, s.tables.hops[s.tables.hops[species]], s.events
    for site in range(tables.sites):
        s.walkers[site] = 0
    for site in range(tables.sites):
        count, rate = s.bulk[species, site], rate_constant(s.values, s.channels, hop, site)
        if not count * rate:
            continue
        if s.pools[site * tables.species + species, HELD]:
            for _ in range(int(poisson(s, count * rate * s.lapse))):
                _walk(s, species, hop, site, uniform(s.stream) * s.lapse)
            continue
        chance = 1.0 - exp(-rate * s.lapse)
        leaving = int(binomial(s, count, chance))
        s.bulk[species, site] -= leaving
        for _ in range(leaving):
            wait = -log(1.0 - chance * uniform(s.stream)) / rate
            _walk(s, species, hop, site, max(s.lapse - wait, 0.0))
    for site in range(tables.sites):
        s.bulk[species, site] += s.walkers[site]
    check_overflow(s, species)
    s.batch.effort += tables.sites + 2 * (s.events - events)
