"""Splitting, which moves each species' particles in bulk, a step at a time."""

import math

import numpy as np

from thetasweep.kernels.algorithms.algorithm import Algorithm
from thetasweep.kernels.algorithms.rejection.allocation import untouched_bytes
from thetasweep.kernels.algorithms.splitting.codegen import write_step
from thetasweep.kernels.algorithms.splitting.network import describe_levels, describe_network
from thetasweep.kernels.algorithms.splitting.state import ROUNDS, SPARSE_ROOM, TAILS, Splitting
from thetasweep.kernels.algorithms.splitting.step import run_splitting
from thetasweep.kernels.algorithms.stepping import new_stepping
from thetasweep.kernels.core.tables import ALONG, DIRECTION
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.kernels.lowering.source import MAX_REACTIONS, MAX_SPECIES, is_small
from thetasweep.kernels.native import jit
from thetasweep.kernels.native.memory import aligned_zeros
from thetasweep.kernels.native.vectors import WIDTH

STEP_PRICE = 1.0


def _wrap_edges(model: LoweredModel) -> np.ndarray:
    """An upward hop that lowers the site's number has wrapped around."""
    tables, wrap_edges = model.tables, []
    for axis in range(tables.directions // 2):
        steps = tables.offsets[:, 2 * axis + 1]
        last = np.flatnonzero((steps < 0)[tables.site_kinds])
        first = last + steps[tables.site_kinds[last]]
        wrap_edges.append(np.column_stack([np.full(len(last), axis), last, first]))
    return np.concatenate(wrap_edges).astype(np.int32)


def _clearance(model: LoweredModel) -> np.ndarray:
    inside, rows = model.model.inside(), []
    for axis in range(inside.ndim):
        line = np.moveaxis(inside, axis, -1)
        index = np.arange(line.shape[-1], dtype=np.int32)
        below, above = (
            index - 1 - np.maximum.accumulate(np.where(sites, -1, index), axis=-1)
            for sites in (line, line[..., ::-1])
        )
        rows.append(np.moveaxis(np.minimum(below, above[..., ::-1]).clip(0, 255), -1, axis).ravel())
    return np.array(rows, np.uint8)


def _allocate(model: LoweredModel) -> tuple[Splitting, list[Splitting]]:
    def rows(count: int, dtype: type = np.float64) -> np.ndarray:
        return aligned_zeros((count, WIDTH), dtype)

    state, tables = new_stepping(model, Splitting), model.tables
    _, slots, sources = write_step(model)
    sites, margin = (-(-n // WIDTH) * WIDTH for n in (tables.sites, math.prod(tables.shape[1:])))
    inside = np.pad(tables.site_kinds != 0, (0, sites - tables.sites))
    state.fill(
        bulk=aligned_zeros((tables.species, sites), np.uint32),
        step_price=STEP_PRICE,
        walks=np.zeros((tables.species, TAILS + ROUNDS)),
        ways=aligned_zeros((tables.species, sites), np.uint32),
        wrap_edges=_wrap_edges(model),
        held_pools=np.zeros(len(state.holders), np.int32),
        walkers=aligned_zeros(sites, np.uint32),
        waiting=aligned_zeros(sites, np.uint32),
        moved=aligned_zeros((2, sites + 2 * margin), np.uint32),
        margin=margin,
        sparse_moves=aligned_zeros((4, SPARSE_ROOM + 2 * WIDTH), np.int32),
        clearance=_clearance(model),
        coins=rows(4, np.uint32),
        high_counts=rows(4, np.uint32),
        budgets=aligned_zeros(sites, np.float64),
        alive=np.packbits(inside, bitorder="little").view("<u2").astype(np.int32),
        by_site=aligned_zeros((len(sources), sites), np.float64),
        site_sources=np.array(sources, np.int32).reshape(-1, 2),
        registers=rows(len(slots)),
        slots=slots,
        queue=np.zeros(sites, np.int32),
        lane_counts=rows(tables.species),
        lane_sites=rows(len(sources)),
        lane_clock=rows(2),
        lane_stream=rows(4, np.uint64),
    )
    describe_network(model, state)
    describe_levels(model, state)
    return state, [state]


def why_unfit(model: LoweredModel) -> str:
    """What keeps a model from being split, if anything does."""
    if not (model.channels[:, DIRECTION] < ALONG).any():
        return "nothing hops between the sites of a lattice"
    if model.tables.special.any() or model.has_clocks:
        return "a delay, a draw or an event at a rate needs the time of each firing"
    if len(model.tables.continuous):
        return "it has continuous variables"
    if not is_small(model):
        return f"it has over {MAX_REACTIONS} reactions or {MAX_SPECIES} species, or very long laws"
    return ""


SPLITTING = Algorithm(
    name="splitting",
    methods=("split",),
    allocate=_allocate,
    step=lambda model: jit.generated(write_step(model)[0]),
    loop=run_splitting,
    fits=lambda model: not why_unfit(model),
    untouched_bytes=lambda model: untouched_bytes(model, share_if_dense=0.0),
)
