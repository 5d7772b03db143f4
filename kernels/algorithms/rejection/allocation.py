"""Allocate the rejection SSA's state, and estimate how much of it a run will use."""

import functools
from typing import TypeVar

import numpy as np

from thetasweep.kernels.algorithms.rejection import plan
from thetasweep.kernels.algorithms.rejection.bounds import (
    active_units,
    lookup_rows,
    particles,
    sum_tree,
)
from thetasweep.kernels.algorithms.rejection.state import (
    BLOCK,
    LookupTable,
    ParticleList,
    Rejection,
    Tree,
)
from thetasweep.kernels.algorithms.rejection.strategies.tree import MOST_ROWS
from thetasweep.kernels.core.tables import Tables
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.lowering.states import new_state
from thetasweep.kernels.native.memory import aligned_zeros
from thetasweep.kernels.native.vectors import WIDTH
from thetasweep.models.description.model import parameter_values
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.model import Model
from thetasweep.models.process.movement import movements
from thetasweep.models.space.lattice import site_values

T = TypeVar("T", bound=Rejection)


def new_rejection(model: LoweredModel, kind: type[T]) -> T:
    state, tables, channels = new_state(model, kind), model.tables, len(model.channels)
    entries, block = tables.places * channels, state.block
    block.stream = aligned_zeros((4, WIDTH), np.uint64)
    block.waits, block.picks, block.link_picks = aligned_zeros((3, BLOCK), np.float64)
    _allocate_tree(state.tree, entries, entries <= MOST_ROWS and tables.places == tables.sites)
    _allocate_list(state.list, _list_length(model), tables.species)
    if lookup_rows.most_pieces(tables):
        _allocate_lookup(state.lookup, tables, channels)
    active_units.allocate(state.active_tree, model)
    if state.active_tree.slots is not None:
        state.changed = np.zeros(min(len(state.pools), 2**19), np.int32)
        state.start_totals = np.zeros(tables.species, np.int64)
    state.plan.costs = np.array(plan.COSTS, np.float64)
    state.plan.bound_sums, state.plan.closed_shares = np.zeros(channels), np.zeros(tables.species)
    state.tuning.widths = np.zeros((len(state.pools), 2), np.float32)
    state.tuning.due = np.zeros(BLOCK, np.int32)
    state.ceilings = np.zeros(tables.species, np.int32)
    state.pairs, state.pair_factors = np.zeros((channels, 4), np.int32), np.zeros((channels, 4))
    is_guarded = len(state.next_level) or any(model.guards)
    state.may_shorten = np.zeros(entries if is_guarded else 0, np.uint8)
    return state


def _allocate_tree(tree: Tree, entries: int, keeps_rows: bool) -> None:
    tree.nodes, tree.first_entry = sum_tree.allocate(entries)
    tree.weights, tree.found = np.zeros(entries, np.int32), aligned_zeros((3, BLOCK), np.int32)
    tree.rows = aligned_zeros((entries if keeps_rows else BLOCK, 16), np.int32)
    tree.rates, tree.keeps_rows = np.zeros(len(tree.rows)), keeps_rows


def _allocate_list(own: ParticleList, length: int, species: int) -> None:
    own.items, own.has = np.zeros(length, np.int32), np.zeros(species, np.uint8)
    own.fastest, own.slowness = np.zeros((2, species))
    own.found, own.fractions = aligned_zeros((2, BLOCK), np.int32), aligned_zeros(BLOCK, np.float64)
    own.guesses = np.zeros((BLOCK, 2), np.int32)


def _allocate_lookup(own: LookupTable, tables: Tables, channels: int) -> None:
    pieces = lookup_rows.most_pieces(tables)
    own.rows = aligned_zeros((lookup_rows.ROWS_A_PIECE * pieces, 2), np.uint64)
    own.gates, own.gated_ends = np.zeros(len(own.rows), np.int32), np.zeros(channels, np.uint8)
    own.channels = aligned_zeros((channels, 16), np.int32)
    own.memo = np.zeros((tables.hop_channels if tables.couplings else 0, lookup_rows.MEMO))
    own.found, own.fractions = aligned_zeros(BLOCK, np.int32), aligned_zeros(BLOCK, np.float64)
    own.drawn_gates = np.zeros(BLOCK, np.int32)
    own.piece_bounds, own.greatest = np.zeros(pieces), np.zeros(channels)


def _list_length(model: LoweredModel) -> int:
    tables = model.tables
    hops_on_lattice = tables.hop_channels and tables.directions
    return particles.capacity(tables.sites * tables.species) if hops_on_lattice else 0


def untouched_bytes(model: LoweredModel, share_if_dense: float = 0.25) -> int:
    """The unused ends of the lookup table and the list. Very many particles are not listed."""
    length = _list_length(model)
    start = _diffusing_copies(model.model) if length else 0
    # How far it fills is not known, so allow for growth.
    used = max(start, length / 4) if start < length * 3 / 4 else length * share_if_dense
    return 4 * (length - int(used)) + 40 * lookup_rows.most_pieces(model.tables)


def _diffusing_copies(model: Model) -> float:
    """Roughly how many there are at the start. A random draw counts as its largest argument."""

    def draw(name: str, *arguments: np.ndarray) -> np.ndarray:
        return functools.reduce(np.maximum, arguments)

    values = {**site_values(model.lattice), **parameter_values(model, draw=draw)}
    sites, copies = int(model.inside().sum()), 0.0
    for species in model.species:
        amount = species.initial if species.total is None else species.total
        if amount is not None and species.name in movements(model):
            value = np.nan_to_num(evaluate(model.expand(amount), values, draw=draw)).clip(0, 2**53)
            copies += float(value.mean()) * (sites if species.total is None else 1)
    return copies
