"""Anderson's (2012) coupling of two runs whose parameters differ a little, for any space.

Each entry is tried at the greater of its two rates. A trial's place within that weight decides in
each run whether it fires. So both fire at the lesser rate, and one alone at the excess. The lanes
do the same for small well-mixed models.
"""

import numpy as np

from thetasweep.kernels.algorithms.algorithm import Algorithm
from thetasweep.kernels.algorithms.direct.codegen import fits_lanes
from thetasweep.kernels.algorithms.rejection.bounds import sum_tree
from thetasweep.kernels.algorithms.rejection.bounds.weights import to_weight
from thetasweep.kernels.algorithms.rejection.state import Tree
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.helpers import INF, check_clock, fail, quotient, row
from thetasweep.kernels.core.space import changed_pool, ends_of, links, sides, site_beyond
from thetasweep.kernels.core.state import RUNNING, State
from thetasweep.kernels.core.streams import minus_log, seed_word, uniform
from thetasweep.kernels.lifecycle import after_change, arrive, begin, begin_partner, finish
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.lowering.states import new_state
from thetasweep.kernels.native.jit import call_address, inline, routine
from thetasweep.kernels.native.structs import FloatTable, Struct, Words
from thetasweep.kernels.process.constants import pick_link
from thetasweep.kernels.process.firing import change_counts
from thetasweep.kernels.process.rates import changes_nothing, channel_rate, gross_rate
from thetasweep.kernels.process.watch import notice, outside_watch_range

_COARSE = 2**18  # a total of the weights below which a new scale is due


class Pair(Struct):
    low: State
    high: State
    tree: Tree
    rates: FloatTable  # by entry and run
    scale: float  # units of weight in a rate of 1, or 0 if all must be weighed again
    stream: Words
    time: float
    trials: int


@inline
def _rate(s: State, channel: int, place: int) -> float:
    """All of a site's links share its first hop, unless their law is coupled."""
    if s.ended != RUNNING:
        return 0.0
    if s.channels[channel, tb.GENERAL] | s.tables.coupled[channel]:
        return channel_rate(s, channel, place, s.time)
    return gross_rate(s, channel, place, s.time) if place < s.tables.sites else 0.0


@routine
def weigh_all(p: Pair) -> None:
    channels, total = len(p.low.channels), 0.0
    for side in range(2):
        s = p.high if side else p.low
        s.stale = s.edit_count = 0
        for entry in range(len(p.rates)):
            p.rates[entry, side] = rate = _rate(s, entry % channels, entry // channels)
            total += rate
    if not total < INF:
        fail(p.low, st.STALLED, 0, 0, total)
    p.scale = sum_tree.TARGET_TOTAL / max(total, 1e-250)
    for entry in range(len(p.rates)):
        p.tree.weights[entry] = to_weight(max(p.rates[entry, 0], p.rates[entry, 1]), p.scale)
    p.tree.total = sum_tree.build(p.tree.nodes, p.tree.first_entry, p.tree.weights)
    p.low.batch.effort += len(p.rates)


@routine
def reweigh(p: Pair, channel: int, place: int) -> None:
    entry = place * len(p.low.channels) + channel
    a, b = _rate(p.low, channel, place), _rate(p.high, channel, place)
    p.rates[entry, 0], p.rates[entry, 1] = a, b
    change = to_weight(max(a, b), p.scale) - p.tree.weights[entry]
    if p.tree.total + change > sum_tree.MAX_TOTAL:
        p.scale = 0.0
    elif change:
        p.tree.weights[entry] += change
        p.tree.total += change
        sum_tree.add(p.tree.nodes, p.tree.first_entry, entry, change)


@routine
def reweigh_site(p: Pair, channel: int, site: int) -> None:
    tables = p.low.tables
    if p.low.channels[channel, tb.DIRECTION] != tb.ALONG:
        reweigh(p, channel, site)
        return
    for link in links(tables, site):
        reweigh(p, channel, tables.sites + (tables.link_arcs[link] >> 1))


@routine
def follow(p: Pair, site: int, species: int) -> None:
    """Weigh again all that reads a pool."""
    tables, channels = p.low.tables, len(p.low.channels)
    for at in row(tables.exact_readers, species, 1):
        reweigh(p, tables.exact_readers[at], site)
    for at in row(tables.hops, species, 1):
        reweigh(p, tables.hops[at], site)
    for channel in range(channels if tables.couplings and tables.read_by_coupled[species] else 0):
        if tables.coupled[channel]:
            reweigh_site(p, channel, site)
            if p.low.channels[channel, tb.DIRECTION] < tb.ALONG or len(tables.gathers):
                for side in sides(tables, site):
                    reweigh_site(p, channel, site_beyond(tables, site, side))


@routine
def fire(s: State, channel: int, place: int, share: float) -> int:
    """Returns the site that it gives to. `share` picks the link of a hop that has several."""
    tables, (site, across) = s.tables, ends_of(s, place, channel)
    if s.channels[channel, tb.DIRECTION] == tb.ALONG and place < tables.sites:
        across = pick_link(s, s.channels[channel, tb.READ_1], site, share)
    elif changes_nothing(s, place, channel):
        return across
    change_counts(s, channel, site, across)
    for at in row(tables.changes, channel, 2):
        pool = changed_pool(s, at, site, across)
        if outside_watch_range(s, pool):
            notice(s, pool)
    after_change(s)
    return across


@inline
def _share_draws(p: Pair) -> None:
    """Give both runs the same new stream."""
    for word in range(4):
        p.low.stream[word] = p.high.stream[word] = seed_word(p.stream, word)
    uniform(p.stream)


@inline
def _try(p: Pair) -> None:
    low, tables, position = p.low, p.low.tables, uniform(p.stream) * p.tree.total
    entry, within = sum_tree.find(p.tree.nodes, p.tree.first_entry, int(position))
    leftover, place = position - (int(position) - within), quotient(entry, len(low.channels))
    channel = entry - place * len(low.channels)
    share = uniform(p.stream) if tables.places > tables.sites else 0.0
    if tables.special[channel] or len(tables.conditions) > tables.first_event:
        _share_draws(p)
    site = one = other = ends_of(low, place, channel)[0]
    if leftover < p.rates[entry, 0] * p.scale:
        one = other = fire(low, channel, place, share)
    if leftover < p.rates[entry, 1] * p.scale:
        other = fire(p.high, channel, place, share)
        one = other if one == site else one
    for at in row(tables.changes, channel, 2):
        follow(p, one if tables.changes[at + 1] > 0 else site, tables.changes[at])
        if other != one:
            follow(p, other, tables.changes[at])


@routine
def step(p: Pair) -> int:
    """One trial, or the next horizon."""
    horizon, batch = INF, p.low.batch
    for side in range(2):
        s = p.high if side else p.low
        for index in range(s.edit_count):
            site = quotient(s.edits[index, 0], s.tables.species)
            follow(p, site, s.edits[index, 0] - site * s.tables.species)
        s.edit_count, p.scale = 0, 0.0 if s.stale else p.scale
        horizon = min(horizon, s.horizon) if s.active else horizon
    if not p.scale or 0 < p.tree.total < _COARSE:
        weigh_all(p)
    then = p.time + minus_log(uniform(p.stream)) * p.scale / p.tree.total
    p.time, p.trials, batch.effort = min(then, horizon), p.trials + 1, batch.effort + 8
    if then <= horizon:
        p.low.time = p.high.time = then
        _try(p)
        check_clock(p.low, p.trials)
        return 0
    _share_draws(p)
    for side in range(2):
        s = p.high if side else p.low
        if s.active and s.horizon == horizon:
            arrive(s)
    return 0


@routine
def run_pairs(p: Pair, step: int) -> int:
    while p.low.batch.effort < p.low.batch.budget:
        if p.low.active or p.high.active:
            call_address(step, p)
        elif begin(p.low):
            begin_partner(p.high, p.low)
            p.time, p.trials = 0.0, 0
            for word in range(4):
                p.stream[word] = seed_word(p.low.key, 4 + word)
        else:
            return st.FINISHED
        for side in range(2):
            s = p.high if side else p.low
            if s.failure:
                return st.FAILED
            if s.active and s.ended != RUNNING:
                finish(s)
                s.stale = 1
    return st.PAUSED


def _allocate(model: LoweredModel) -> tuple[Pair, list[State]]:
    low, high = new_state(model, State).copies(2)
    entries = model.tables.places * len(model.channels)
    pair = Pair(low=low, high=high, rates=np.zeros((entries, 2)), stream=np.zeros(4, np.uint64))
    pair.tree.nodes, pair.tree.first_entry = sum_tree.allocate(entries)
    pair.tree.weights = np.zeros(entries, np.int32)
    return pair, [low, high]


def _lanes_serve(model: LoweredModel) -> bool:
    """They would not give both runs the same delay, or any draw but a geometric one."""
    return fits_lanes(model) and (
        model.tables.special.sum() == len(model.bursts) or model.tables.timed_channels > 0
    )


def why_uncoupled(model: LoweredModel) -> str:
    tables = model.tables
    if model.record.population:
        return f"[{model.record.population.KEY}] makes each realisation many copies"
    if len(tables.continuous):
        return "the model has continuous variables"
    if tables.may_net or tables.takes_steps:
        return "the study takes a shortcut"
    if tables.timed_channels and not fits_lanes(model):
        return "a rate reads the time"
    return ""


COUPLED = Algorithm(
    name="coupled",
    methods=("ssa",),
    allocate=_allocate,
    step=lambda model: step,
    loop=run_pairs,
    fits=lambda model: bool(model.tables.paired) and not _lanes_serve(model),
)
