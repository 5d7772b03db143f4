"""Tune the windows of `bounds`: wide ones waste trials, and narrow ones are left too often.

The slack at each end of a cell's window grows when the count leaves by it, and shrinks when it is
blamed for a rejected trial. So a stiff or stuck model ends with tight bounds, and wastes no time.
"""

from __future__ import annotations

from thetasweep.kernels.algorithms.thinning.bounds import recentre, renew_span
from thetasweep.kernels.algorithms.thinning.particle_list import beside, is_listed
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core.helpers import quotient, row
from thetasweep.kernels.core.state import COUNT, HIGH, LOW, NONE, State
from thetasweep.kernels.native.jit import inline, routine
from thetasweep.kernels.native.vectors import sqrt

PATIENCE = 128  # one rejection in so many is blamed
GROWTH = 1.05
SHRINKAGE = GROWTH**-6  # so a count leaves its window once in about PATIENCE / 6 rejections


@routine
def guess_slack(s: State) -> None:
    """Start near where tuning ends: on a large lattice, a cell sees too few events to get there."""
    for cell in range(len(s.cells)):
        s.slack[cell, LOW] = s.slack[cell, HIGH] = 1.8 * sqrt(sqrt(s.cells[cell, COUNT] + 1.0))


@routine
def widen_listed(s: State) -> None:
    """A listed count moves far more often than a bound reads it, so its window holds its noise."""
    for cell in range(len(s.cells)):
        if is_listed(s, cell):
            s.slack[cell, HIGH] = 1.0 + 2.5 * sqrt(s.cells[cell, COUNT] + 1.0)
            if s.cells[cell, COUNT] <= s.cells[cell, st.EXACT_COUNTS]:
                s.slack[cell, LOW] = s.slack[cell, HIGH]


@inline
def _margin(s: State, cell: int, end: int) -> int:
    return abs(s.windows[cell, end] - s.cells[cell, COUNT])


@inline
def _tighten(s: State, cell: int, end: int) -> None:
    if _margin(s, cell, end):
        recentre(s, cell, end, SHRINKAGE)


@routine
def blame_listed_hop(s: State, cell: int) -> None:
    """Tighten the window that holds down a listed cell's base."""
    lowest = cell
    for direction in range(s.tables.directions):
        if s.windows[beside(s, cell, direction), LOW] < s.windows[lowest, LOW]:
            lowest = beside(s, cell, direction)
    if s.cells[lowest, COUNT] > s.cells[lowest, st.EXACT_COUNTS]:
        _tighten(s, lowest, LOW)


@inline
def _blame_hop(s: State, source: int, target: int) -> None:
    netted = min(s.cells[source, COUNT], s.cells[target, COUNT]) > s.cells[source, st.EXACT_COUNTS]
    if netted and s.windows[source, LOW] <= s.cells[source, st.EXACT_COUNTS]:
        _tighten(s, source, LOW)
    elif netted and _margin(s, target, LOW) >= _margin(s, source, HIGH):
        _tighten(s, target, LOW)
    else:
        _tighten(s, source, HIGH)


@inline
def _blame_reaction(s: State, channel: int, site: int) -> None:
    """Blame the end that is loosest for its count. A plain reaction's bound reads no low end."""
    tables, loosest, guilty, looseness = s.tables, NONE, HIGH, 0.0
    for at in row(tables.reads, channel, 1):
        cell = site * tables.species + tables.reads[at]
        for end in range(LOW if s.channels[channel, st.GENERAL] else HIGH, HIGH + 1):
            share = _margin(s, cell, end) / (s.cells[cell, COUNT] + 0.5)
            if share > looseness:
                loosest, guilty, looseness = cell, end, share
    if loosest != NONE:
        recentre(s, loosest, guilty, SHRINKAGE)


@routine
def blame_entry(s: State, entry: int) -> None:
    """Tighten what most likely made a trial in the tree fail."""
    tables = s.tables
    site = quotient(entry, len(s.channels))
    channel = entry - site * len(s.channels)
    if channel < tables.hop_channels:
        cell = site * tables.species + s.channels[channel, st.READ_1]
        _blame_hop(s, cell, beside(s, cell, s.channels[channel, st.DIRECTION]))
    else:
        _blame_reaction(s, channel, site)
    if tables.timed[channel]:
        s.span_waste += PATIENCE
        if s.span_waste > PATIENCE + 32 * tables.timed_channels * tables.sites:
            renew_span(s, 0.5)
    # Rounding up wastes trials too, once the rates have fallen far below the scale.
    s.waste += PATIENCE
    if s.waste > 4 * len(s.weights) and s.total < min(2**26, 64 * len(s.weights)):
        s.stale = 1
