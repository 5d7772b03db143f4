"""The paper's lattice models as one would simulate them in an afternoon with Numba.

It is Gillespie's direct method with NumPy's generator. A binary tree of the sites' total rates
finds the site that fires, and a scan of that site's rates finds the channel. Each model's rates are
written out and compiled into the loop.
"""

from collections.abc import Callable, Sequence

import numba
import numpy as np

inline = numba.njit(inline="always")


def on_a_line(
    write_rates: Callable[..., None], changes: Sequence[Sequence[int]], mobile: int, held_ends: bool
) -> Callable[..., int]:
    """A simulator of sites in a row, in which the first `mobile` species hop.

    `write_rates(counts, site, constants, rates, first)` puts the reactions' propensities into
    `rates[site, first:]`, and `changes` has a row for each reaction.
    """
    change, hops = np.array(changes, np.int64), 2 * mobile
    channels = hops + len(changes)

    @inline
    def crossing(here, there, theta):
        """How many particles try to cross an edge, after netting."""
        return here if min(here, there) < theta else max(here - there, 0)

    @inline
    def refresh(counts, site, hop, theta, constants, rates, tree):
        last = len(counts) - 1
        for species in range(mobile):
            here = counts[site, species]
            if site > 0:
                rates[site, 2 * species] = hop * crossing(here, counts[site - 1, species], theta)
            if site < last:
                rates[site, 2 * species + 1] = hop * crossing(
                    here, counts[site + 1, species], theta
                )
        if not held_ends or 0 < site < last:
            write_rates(counts, site, constants, rates, hops)
        total = 0.0
        for channel in range(channels):
            total += rates[site, channel]
        node = np.uint64(len(tree) // 2 + site)
        changed, tree[node] = tree[node] != total, total
        while changed and node > 1:
            total += tree[node ^ np.uint64(1)]
            node >>= np.uint64(1)
            tree[node] = total

    @numba.njit
    def simulate(rng, counts, hop, theta, constants, end):
        """Advance `counts`, by site and species, to the time `end`, and count the events."""
        sites, leaves = len(counts), 1
        while leaves < sites:
            leaves *= 2
        rates, tree = np.zeros((sites, channels)), np.zeros(2 * leaves)
        for site in range(sites):
            refresh(counts, site, hop, theta, constants, rates, tree)
        reach = int(theta < np.inf)  # a netted hop reads the far site too
        time, events = 0.0, 0
        while tree[1] > 0:
            time += rng.standard_exponential() / tree[1]
            if time > end:
                break
            node, left = 1, rng.random() * tree[1]
            while node < leaves:
                node *= 2
                below = tree[np.uint64(node)]
                right = left >= below
                left -= below * right
                node += right
            site, channel = node - leaves, 0
            while site < sites and channel < channels and left >= rates[site, channel]:
                left -= rates[site, channel]
                channel += 1
            if site >= sites or channel == channels:  # rounding has overshot
                continue
            target = site
            if channel < hops:
                target += 2 * (channel % 2) - 1
                counts[site, channel // 2] -= not held_ends or 0 < site < sites - 1
                counts[target, channel // 2] += not held_ends or 0 < target < sites - 1
            else:
                for species in range(change.shape[1]):
                    counts[site, species] += change[channel - hops, species]
            low, high = min(site, target) - reach, max(site, target) + reach
            for near in range(max(low, 0), min(high + 1, sites)):
                refresh(counts, near, hop, theta, constants, rates, tree)
            events += 1
        return events

    return simulate


@inline
def _logistic(counts, site, constants, rates, first):
    n, (birth, death) = counts[site, 0], constants
    rates[site, first] = birth * n
    rates[site, first + 1] = death * n * (n - 1)


@inline
def _min_proteins(counts, site, constants, rates, first):
    exchange, attach, recruit, capture, release = constants
    adp, atp, e = counts[site, 0], counts[site, 1], counts[site, 2]
    m, de = counts[site, 3], counts[site, 4]
    rates[site, first] = exchange * adp
    rates[site, first + 1] = (attach + recruit * (m + de)) * atp
    rates[site, first + 2] = capture * e * m
    rates[site, first + 3] = release * de


logistic_line = on_a_line(_logistic, [[1], [-1]], mobile=1, held_ends=True)
min_cell = on_a_line(
    _min_proteins,
    [[-1, 1, 0, 0, 0], [0, -1, 0, 1, 0], [0, 0, -1, -1, 1], [1, 0, 1, 0, -1]],
    mobile=3,
    held_ends=False,
)
