"""The tables of reactions and hops: their laws, what they read, and what they change."""

import itertools
from dataclasses import replace

import numpy as np

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.tables import NONE
from thetasweep.kernels.lowering.channels import Channel, build_network
from thetasweep.kernels.lowering.couplings import in_direction, lower_couplings, reaction_law
from thetasweep.kernels.lowering.lowered import LoweredModel, int_table, ragged
from thetasweep.models.description.record import Record
from thetasweep.models.description.run import Run
from thetasweep.models.expression.factors import factors, joined
from thetasweep.models.expression.nodes import Expression, names
from thetasweep.models.model import Model
from thetasweep.models.process.guards import guards, watched_conditions
from thetasweep.models.process.netting import Pair, netted_pairs


def lower_reactions(lowered: LoweredModel, run: Run, record: Record) -> None:
    tables, reactions = lowered.tables, lowered.model.reactions
    rows = []
    for reaction in reactions:
        law, mass_action = reaction_law(lowered.model, reaction)
        program = lowered.assembler.add(law, f"the rate of {reaction.label}")
        rows.append((program, NONE, 0, mass_action, False))
    tables.reactions = int_table(rows, 5)
    programs = [lowered.assembler.programs[law] for law, *_ in rows]
    counted = record.firings.reactions(lowered.model) if record.firings else []
    scope = "nothing" if _must_count_apart(lowered, run, counted) else run.scope
    lowered.network = network = build_network(lowered.model, scope, [p.species for p in programs])
    channels = list(network.channels)
    tables.fill(laws=[rows[c.terms[0]][0] if c.terms else _hop_law(lowered, c) for c in channels])
    lower_couplings(lowered)
    own = {channel.terms[0]: index for index, channel in enumerate(channels) if channel.terms}
    tables.fill(counted=[own[reaction] for reaction in counted])
    nettable = tables.species_table[:, tb.NETS].astype(np.uint8)
    nettable[[s for c in channels if c.opposing >= 0 for s, _ in c.changes]] = 1
    tables.nettable = nettable
    tables.nets_only_hops = all(c.opposing < 0 and len(c.changes) <= 2 for c in channels)
    _guards(lowered, channels, run, record)
    tables.hop_channels = network.hop_channels
    tables.reactants = ragged(map(itertools.chain.from_iterable, network.reactants))
    tables.terms = ragged(c.terms for c in channels)
    tables.fill(opposing=[c.opposing for c in channels])
    tables.changes = ragged(itertools.chain(*c.changes) for c in channels)
    tables.reads = ragged(c.reads for c in channels)
    readers: list[list[int]] = [[] for _ in range(tables.species)]
    hops: list[list[int]] = [[] for _ in range(tables.species)]
    for index, channel in enumerate(channels):
        for species in channel.reads:
            (readers if channel.terms else hops)[species].append(index)
    orders = np.ones(tables.species)
    for reaction, reactants in zip(reactions, network.reactants, strict=True):
        for species, _, _ in reactants if reaction.rate is not None else ():
            orders[species] = max(orders[species], sum(n for _, n, _ in reactants))
    tables.readers, tables.hops, tables.orders = ragged(readers), ragged(hops), orders
    exact_readers: list[list[int]] = [[] for _ in range(tables.species)]
    for index, (first, *_) in ((i, c.terms) for i, c in enumerate(channels) if c.terms):
        for species in programs[first].species.union(s for s, _, _ in network.reactants[first]):
            exact_readers[species].append(index)
    tables.exact_readers = ragged(exact_readers)
    timed = [any(programs[r].timed for r in c.terms) for c in channels]
    for hop in range(network.hop_channels):
        laws = [law for law in tables.laws[[hop, hop ^ 1]] if law != NONE]
        timed[hop] = any(lowered.assembler.programs[law].timed for law in laws)
    opposed = [c.opposing >= 0 and timed[c.opposing] for c in channels]
    tables.timed = np.logical_or(timed, opposed).astype(np.uint8)
    tables.timed_channels = int(tables.timed.sum())


def _hop_law(lowered: LoweredModel, channel: Channel) -> int:
    name = lowered.model.species_names[channel.reads[0]]
    if (movement := lowered.movements[name]).is_plain:
        return NONE
    law = in_direction(lowered.model, movement.law, channel.direction)
    return lowered.assembler.add(law, f"the rate of a hop of {name}")


def _must_count_apart(lowered: LoweredModel, run: Run, counted: list[int]) -> bool:
    """The lanes cannot tell the reactions of one side apart if any reads the time.

    A pair is counted only if Θ is infinite, so there is then no need to pair anything.
    """
    model = lowered.model
    pairs = netted_pairs(model, run.scope) if counted and lowered.well_mixed else []
    return any(
        len(side) > 1
        and not set(side).isdisjoint(counted)
        and any(model.reads_time(model.law_of(model.reactions[r])) for r in side)
        for pair in pairs
        for side in (pair.forward, pair.backward)
    )


def _guards(lowered: LoweredModel, channels: list[Channel], run: Run, record: Record) -> None:
    """Give guards to the first channel of each pair, and add to what the channels read."""
    model, tables, names = lowered.model, lowered.tables, lowered.model.species_names
    conditions = [c.when for c in watched_conditions(model, run, record)]
    lowered.guards = [[] for _ in channels]
    guarded_hops: list[list[int]] = [[] for _ in names]
    for index, channel in enumerate(channels if tables.strides else ()):
        own, pair = channel.changes[0][0], None
        if channel.opposing > index:
            pair = Pair(channel.terms, channels[channel.opposing].terms)
        elif channel.terms or not tables.species_table[own, tb.NETS]:
            continue
        change = {names[species]: copies for species, copies in channel.changes}
        for guard in guards(model, change, pair, conditions, record.first_passage):
            program = lowered.assembler.add(guard.is_clear, "a guard")
            condition = NONE if guard.condition is None else guard.condition
            lowered.guards[index].append((program, condition))
        read = {s for p, _ in lowered.guards[index] for s in lowered.assembler.programs[p].species}
        if pair:
            channels[index] = replace(channel, reads=tuple(sorted(read.union(channel.reads))))
        for species in () if pair else read - {own}:
            guarded_hops[species].append(index)
    tables.guards = ragged(itertools.chain(*found) for found in lowered.guards)
    tables.guarded_hops = ragged(guarded_hops)


def lower_forcings(lowered: LoweredModel) -> None:
    """A forcing is a factor of a law that reads the time and no state, so it is bounded once."""
    assembler = lowered.assembler
    forcings: dict[Expression, int] = {}
    lowered.forced = {}
    for index, reaction in enumerate(lowered.model.reactions):
        law = assembler.programs[lowered.tables.reactions[index, tb.LAW]]
        reads_time = law.timed and not law.variables
        if reads_time and (parts := split_forcing(lowered.model, lowered.model.law_of(reaction))):
            number = forcings.setdefault(parts[0], len(forcings))
            lowered.forced[index] = number, assembler.add(parts[1], "a rate")
    read = {name for forcing in forcings for name in names(forcing)}
    lowered.tables.fill(
        forcings=[assembler.add(forcing, "a forcing") for forcing in forcings],
        forced=[lowered.forced.get(r, [NONE])[0] for r in range(len(lowered.model.reactions))],
        forcing_reads=[slot for name, slot in assembler.slots.items() if name in read],
    )


def split_forcing(model: Model, law: Expression) -> tuple[Expression, Expression] | None:
    """An expanded law's forcing and the rest. None if the time cannot be factored out."""
    parts = factors(law)
    forcing = joined("mul", [factor for factor in parts if "time" in names(factor)])
    if names(forcing) & set(model.species_names) or not model.is_lattice_wide(forcing):
        return None
    return forcing, joined("mul", [factor for factor in parts if "time" not in names(factor)])
