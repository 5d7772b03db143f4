"""Tell a state of splitting what the choice of its steps needs to know of the model."""

import numpy as np

from thetasweep.kernels.algorithms.splitting.state import CORRELATION, Splitting
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.expressions.bytecode import ARRAY, INDEX
from thetasweep.kernels.lowering.lowered import LoweredModel

TRACKED_A_SITE, MORE_TRACKED = 4, 4096  # the room for particles that `tracking` follows


def _is_uneven(model: LoweredModel) -> bool:
    """Whether anything in the process tells one site from another, walls apart."""
    tables, programs = model.tables, model.assembler.programs
    events = tables.conditions[tables.first_event :, [tb.WHEN, tb.WHERE]]
    assigned = tables.assignments[tables.assignments[0] + 2 :: 3]
    read = [*tables.laws, *tables.species_table[:, :4].flat, *events.flat, *assigned]
    return bool(
        any(programs[number].operations & {INDEX, ARRAY} for number in read if number != tb.NONE)
        or tables.varied_hops
        or len(tables.holds)
        or len(tables.started)
        or (tables.species_table[:, [tb.REGION, tb.SHARES]] != tb.NONE).any()
    )


def _commutes(model: LoweredModel) -> np.ndarray:
    tables = model.tables
    found = np.full(tables.species, tables.site_kinds.all())
    hops = model.channels[: tables.hop_channels]
    found[hops[hops[:, tb.RATE_STEP] != 0, tb.READ_1]] = found[tables.holds[:, 0]] = False
    return found | (tables.directions == 2)


def describe_network(model: LoweredModel, state: Splitting) -> None:
    tables, channels = model.tables, model.network.channels
    orders, changes, involves = np.zeros((3, len(channels), tables.species), np.int32)
    is_general = np.zeros(len(channels), np.uint8)
    for index in range(tables.hop_channels, len(channels)):
        reaction = channels[index].terms[0]
        for species, order, _ in model.network.reactants[reaction]:
            orders[index, species] = order
        for species, change in channels[index].changes:
            changes[index, species] = change
        read = model.assembler.programs[tables.reactions[reaction, tb.LAW]].species
        involves[index, list(read)] = 1
        is_mass_action = tables.reactions[reaction, tb.MASS_ACTION] or not orders[index].any()
        is_general[index] = bool(read) or not is_mass_action
    state.fill(
        is_uneven=_is_uneven(model),
        commutes=_commutes(model).astype(np.uint8),
        is_general=is_general,
        orders=orders,
        changes=changes,
        involves=involves | (orders != 0) | (changes != 0),
        least_counts=orders.max(axis=0).clip(1),
        largest_changes=np.abs(changes).max(axis=0).clip(1),
        judged=np.zeros((len(channels), CORRELATION + 1)),
        turnover=np.zeros(orders.shape),
        slopes=np.zeros(tables.species),
        own_counts=np.zeros(tables.species, np.int32),
    )


def describe_levels(model: LoweredModel, state: Splitting) -> None:
    tables = model.tables
    is_read = np.diff(tables.sums_of[: tables.species + 1]) > 0
    is_read[tables.condition_reads[tables.condition_reads[0] :]] = True
    if len(tables.levels):
        is_read[tables.passage_species] = True
        state.fill(
            zone=np.zeros(tables.sites + 1, np.int32),
            tracked=np.zeros(TRACKED_A_SITE * tables.sites + MORE_TRACKED, np.int32),
            tracked_counts=np.zeros(tables.sites, np.int32),
        )
    state.is_read = is_read.astype(np.uint8)
    state.extremes = np.zeros((tables.sites * is_read.any(), 2), np.int32)
