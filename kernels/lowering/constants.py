"""Give each rate constant its place in `State.values`, and each channel its row."""

import itertools

import numpy as np

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.lowering.channels import Channel
from thetasweep.kernels.lowering.lowered import LoweredModel


def lay_out_constants(lowered: LoweredModel) -> tuple[int, np.ndarray]:
    """Returns the length of `values`, and the first contents of `channels`."""
    tables, programs = lowered.tables, lowered.assembler.programs
    size = len(lowered.assembler.values)

    def take(length: int) -> int:
        nonlocal size
        size += length
        return size - length

    for row in tables.reactions:
        law = programs[row[tb.LAW]]
        if row[tb.COUPLED]:
            row[tb.LAW_AT], row[tb.LAW_STEP] = take(2 * tables.places), 1
        elif row[tb.MASS_ACTION] and not (law.species or law.timed):
            row[tb.LAW_AT], row[tb.LAW_STEP] = take(tables.sites if law.by_site else 1), law.by_site
    rows = []
    for number, channel in enumerate(lowered.network.channels):
        species = tables.species_table[channel.changes[0][0]]
        if channel.terms:
            slot, step = tables.reactions[channel.terms[0], [tb.LAW_AT, tb.LAW_STEP]]
        elif tables.laws[number] == NONE:  # D itself is at HOP_AT
            step = programs[species[tb.DIFFUSION]].by_site
            if species[tb.HOP_AT] == NONE:
                species[tb.HOP_AT] = take(tables.sites if step else 1)
            slot = take(tables.sites) if step else species[tb.HOP_AT]
        else:  # the running sums of its links are
            if channel.direction == tb.ALONG and species[tb.HOP_AT] == NONE:
                species[tb.HOP_AT] = take(len(tables.link_sites))
            slot, step = take(tables.places * (1 + int(tables.coupled[number]))), 1
        rows.append(row := _describe(lowered, channel, slot, step))
        if row[tb.GENERAL] and not tables.coupled[number]:  # its constant is its lower bound
            row[tb.MASK_1], row[tb.ADD_1], row[tb.MASK_2], row[tb.ADD_2] = 0, 1, 0, 1
            row[tb.RATE_AT], row[tb.RATE_STEP] = take(tables.sites), 1
    channels = np.array(rows, np.int32).reshape(-1, 16)
    channels[[*tables.counted, *np.flatnonzero(tables.special | tables.coupled)], tb.INVOLVED] = 1
    tables.fill(plain=[not row[tb.GENERAL] for row in rows])
    tables.fill(varied_hops=channels[channels[:, tb.DIRECTION] < tb.ALONG, tb.RATE_STEP].any())
    return size, channels


def _describe(lowered: LoweredModel, channel: Channel, slot: int, step: int) -> list[int]:
    row = [0] * 16
    first, second = [*channel.changes, (channel.changes[0][0], 0)][:2]
    row[tb.CHANGE_1 : tb.DELTA_2 + 1] = (*first, *second)
    row[tb.DIRECTION], row[tb.INVOLVED] = channel.direction, len(channel.changes) > 2
    factors = [(first[0], -1, 0)]
    if channel.terms:
        reactants = lowered.network.reactants[channel.terms[0]]
        factors = [(s, -1, -taken) for s, n, _ in reactants for taken in range(min(n, 3))]
        mass_action = lowered.tables.reactions[channel.terms[0], tb.MASS_ACTION]
        row[tb.GENERAL] = slot == NONE or len(factors) > 2 or not mass_action
    one = (first[0], 0, 1)  # a factor that is 1 whatever the count
    row[tb.READ_1 : tb.ADD_2 + 1] = itertools.chain(*[*factors, one, one][:2])
    row[tb.RATE_AT], row[tb.RATE_STEP] = max(slot, 0), step
    return row
