"""Turn a model, its run and what to record into the Tables that kernels read."""

from __future__ import annotations

import copy
import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.tables import NONE, Tables
from thetasweep.kernels.expressions.bytecode import Assembler
from thetasweep.kernels.lowering.arrays import int_table, ragged
from thetasweep.kernels.lowering.channels import Channel, build_network
from thetasweep.kernels.lowering.clocks import with_clocks
from thetasweep.kernels.lowering.conditions import lower_conditions
from thetasweep.kernels.lowering.constants import lay_out_constants
from thetasweep.kernels.lowering.couplings import (
    gather_table,
    in_direction,
    lower_couplings,
    reaction_law,
)
from thetasweep.kernels.lowering.forcing import split_forcing
from thetasweep.kernels.lowering.links import lower_links
from thetasweep.kernels.lowering.neighbours import neighbourhoods
from thetasweep.kernels.lowering.specials import lower_specials
from thetasweep.models import limits
from thetasweep.models.expression.nodes import Expression, Name, Number, SiteArray, names
from thetasweep.models.guards import guards, stride_share, watched_conditions
from thetasweep.models.model import Model
from thetasweep.models.movement import movements
from thetasweep.models.netting import Pair, netted_hops, netted_pairs
from thetasweep.models.requirements import requirements
from thetasweep.models.rounding import initial_of
from thetasweep.models.study import Record, Run


def hash_words(text: str, words: int) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), "<u8")[:words].astype(np.uint64)


class LoweredModel:
    """A model's Tables, with the first contents of a State's `values` and `channels`."""

    def __init__(self, model: Model, run: Run, record: Record, swept: Sequence[str]) -> None:
        may_net = "theta" in swept or run.theta != Number(math.inf)
        strides = may_net and run.noise == "keep"
        share = stride_share(model, run, record) if strides else 1.0
        self.has_clocks = any(event.rate for event in model.events)
        model = with_clocks(model) if self.has_clocks else model
        self.model, self.run, self.well_mixed = model, run, not model.shape
        self.movements, self.coupled_gathers = movements(model), 0
        spacing = model.lattice.spacing if model.lattice else 1.0
        names = [species.name for species in model.species]
        self.assembler = Assembler(names, model.parameter_order(), spacing, self.well_mixed)
        kinds, offsets = neighbourhoods(model)
        self.tables = Tables(
            sites=len(kinds),
            species=len(names),
            directions=2 * len(model.shape) if model.lattice else 0,
            shape=[*model.shape, 1, 1, 1][:3],
            spacing=spacing,
            site_kinds=kinds,
            usual_kind=np.bincount(kinds).argmax(),
            offsets=offsets,
            cell_offsets=offsets * len(names),
            times=list(run.times),
            max_events=run.max_events or limits.MAX_EVENTS,
            epsilon=run.epsilon,
            may_net=may_net,
            strides=strides,
            stride_share=share,
        )
        self._parameters(run, swept)
        self._species(run, self._links())
        self._reactions(run, record)
        self.draw_reads, self.bursts = lower_specials(self, run)
        self._forcings()
        self.tested, self._live_sums = lower_conditions(self, run, record)
        self._outputs(record)
        self._sums()
        self._programs()
        self.values = np.array(self.assembler.values)
        self.value_count, self.channels = lay_out_constants(self)

    def with_numbers(self, numbers: Mapping[str, float]) -> LoweredModel:
        """With other values for parameters that are plain numbers. Only `values` holds those."""
        changed, order = (
            copy.copy(self),
            {name: row for row, name in enumerate(self.assembler.slots)},
        )
        changed.values = self.values.copy()
        for name, number in numbers.items():
            program = self.assembler.programs[self.tables.parameters[order[name], tb.DEFINITION]]
            changed.values[program.result] = number
        return changed

    def __eq__(self, other: object) -> bool:
        """Whether the two differ in their numbers at most, and so share generated source."""
        return isinstance(other, LoweredModel) and self.tables is other.tables

    def __hash__(self) -> int:
        return id(self.tables)

    def add(
        self, expression: Expression | None, meaning: str, drawn: Mapping[str, int] | None = None
    ) -> int:
        expanded = None if expression is None else self.model.expand(expression)
        return self.assembler.add(expanded, meaning, drawn)

    def _parameters(self, run: Run, swept: Sequence[str]) -> None:
        model, tables, slots = self.model, self.tables, self.assembler.slots
        inputs = {
            key if key in slots else key.removeprefix("parameters."): column
            for column, key in enumerate(swept)
            if key != "theta"
        }
        rows = [
            (
                slot,
                self.add(model.parameters.get(name), f"the parameter {name}"),
                inputs.get(name, NONE),
                self.add(model.vary.get(name), f"the varied parameter {name}"),
            )
            for name, slot in slots.items()
        ]
        tables.parameters = int_table(rows, 4)
        tables.name_hashes = np.array([hash_words(name, 1)[0] for name in slots], np.uint64)
        tables.varied = np.array([slots[name] for name in model.vary], np.int32)
        tables.theta, tables.theta_slot = self.add(run.theta, "theta"), self.assembler.register()
        tables.theta_input = swept.index("theta") if "theta" in swept else NONE

    def _links(self) -> dict[str, int]:
        """Returns the row of `arc_weights` of each species that takes listed edges."""
        model, tables = self.model, self.tables
        listed = {name: m.listed for name, m in self.movements.items() if m.listed is not None}
        sets = list(dict.fromkeys([*([model.links()] if model.graph else []), *listed.values()]))
        lower_links(tables, sets, model.graph is not None)
        tables.places = tables.sites + (len(tables.ends) if listed else 0)
        return {name: sets.index(edges) for name, edges in listed.items()}

    def _array(self, values: np.ndarray | None) -> int:
        return NONE if values is None else self.assembler.array(SiteArray(values))

    def _species(self, run: Run, arcs: Mapping[str, int]) -> None:
        rows, holds, netted = [], [], netted_hops(self.model, run.scope)
        for index, species in enumerate(self.model.species):
            name = species.name
            movement = self.movements.get(name)
            still = movement is None or species.diffusion == Number(0.0)
            rows.append(
                (
                    self.add(initial_of(self.model, species), f"the initial count of {name}"),
                    self.add(species.total, f"the total of {name}"),
                    self.add(species.where, "where"),
                    self.add(None if still else species.diffusion, f"the diffusion of {name}"),
                    NONE,
                    name in netted,
                    self._array(None if species.region is None else self.model.sites_of(name)),
                    self._array(None if species.total is None else self.model.areas_of(name)),
                    arcs.get(name, NONE),
                    movement is None or movement.is_even,
                )
            )
            holds += [
                (
                    index,
                    self.add(h.where, "where"),
                    self.add(h.count, f"the held count of {name}"),
                )
                for h in species.hold
            ]
        self.tables.species_table, self.tables.holds = int_table(rows, 10), int_table(holds, 3)
        breaches = [self.add(r.breach, r.key) for r in requirements(self.model)]
        self.tables.fill(started=[], requirements=breaches)
        if run.start:
            stored = run.start.found
            self.tables.fill(
                starts=stored.counts,
                stored_realisations=stored.counts.shape[1],
                started=[self.assembler.species[name] for name in stored.species],
            )

    def _reactions(self, run: Run, record: Record) -> None:
        tables, reactions = self.tables, self.model.reactions
        rows = []
        for reaction in reactions:
            law, mass_action = reaction_law(self.model, reaction)
            program = self.assembler.add(law, f"the rate of {reaction.label}")
            rows.append((program, NONE, 0, mass_action, False))
        tables.reactions = int_table(rows, 5)
        programs = [self.assembler.programs[law] for law, *_ in rows]
        counted = record.firings.reactions(self.model) if record.firings else []
        scope = "nothing" if self._must_count_apart(run, counted) else run.scope
        self.network = network = build_network(self.model, scope, [p.species for p in programs])
        channels = list(network.channels)
        tables.fill(laws=[rows[c.terms[0]][0] if c.terms else self._hop_law(c) for c in channels])
        lower_couplings(self)
        own = {channel.terms[0]: index for index, channel in enumerate(channels) if channel.terms}
        tables.fill(counted=[own[reaction] for reaction in counted])
        nettable = tables.species_table[:, tb.NETS].astype(np.uint8)
        nettable[[s for c in channels if c.opposing >= 0 for s, _ in c.changes]] = 1
        tables.nettable = nettable
        tables.nets_only_hops = all(c.opposing < 0 and len(c.changes) <= 2 for c in channels)
        self._guards(channels, run, record)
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
            timed[hop] = any(self.assembler.programs[law].timed for law in laws)
        opposed = [c.opposing >= 0 and timed[c.opposing] for c in channels]
        tables.timed = np.logical_or(timed, opposed).astype(np.uint8)
        tables.timed_channels = int(tables.timed.sum())

    def _hop_law(self, channel: Channel) -> int:
        name = self.model.species_names[channel.reads[0]]
        if (movement := self.movements[name]).is_plain:
            return NONE
        law = in_direction(self.model, movement.law, channel.direction)
        return self.assembler.add(law, f"the rate of a hop of {name}")

    def _must_count_apart(self, run: Run, counted: list[int]) -> bool:
        """The lanes cannot tell the reactions of one side apart if any reads the time.

        A pair is counted only if Θ is infinite, so there is then no need to pair anything.
        """
        model = self.model
        pairs = netted_pairs(model, run.scope) if counted and self.well_mixed else []
        return any(
            len(side) > 1
            and not set(side).isdisjoint(counted)
            and any(model.reads_time(model.law_of(model.reactions[r])) for r in side)
            for pair in pairs
            for side in (pair.forward, pair.backward)
        )

    def _guards(self, channels: list[Channel], run: Run, record: Record) -> None:
        """Give guards to the first channel of each pair, and add to what the channels read."""
        model, tables, names = self.model, self.tables, self.model.species_names
        conditions = [c.when for c in watched_conditions(model, run, record)]
        self.guards: list[list[tuple[int, int]]] = [[] for _ in channels]
        guarded_hops: list[list[int]] = [[] for _ in names]
        for index, channel in enumerate(channels if tables.strides else ()):
            own, pair = channel.changes[0][0], None
            if channel.opposing > index:
                pair = Pair(channel.terms, channels[channel.opposing].terms)
            elif channel.terms or not tables.species_table[own, tb.NETS]:
                continue
            change = {names[species]: copies for species, copies in channel.changes}
            for guard in guards(model, change, pair, conditions, record.first_passage):
                program = self.assembler.add(guard.is_clear, "a guard")
                condition = NONE if guard.condition is None else guard.condition
                self.guards[index].append((program, condition))
            read = {s for p, _ in self.guards[index] for s in self.assembler.programs[p].species}
            if pair:
                channels[index] = replace(channel, reads=tuple(sorted(read.union(channel.reads))))
            for species in () if pair else read - {own}:
                guarded_hops[species].append(index)
        tables.guards = ragged(itertools.chain(*found) for found in self.guards)
        tables.guarded_hops = ragged(guarded_hops)

    def _forcings(self) -> None:
        """`forced` has, for each reaction with a forcing, its number and the rest of its law."""
        assembler = self.assembler
        forcings: dict[Expression, int] = {}
        self.forced: dict[int, tuple[int, int]] = {}
        for index, reaction in enumerate(self.model.reactions):
            timed = assembler.programs[self.tables.reactions[index, tb.LAW]].timed
            if timed and (parts := split_forcing(self.model, self.model.law_of(reaction))):
                number = forcings.setdefault(parts[0], len(forcings))
                self.forced[index] = number, assembler.add(parts[1], "a rate")
        read = {name for forcing in forcings for name in names(forcing)}
        self.tables.fill(
            forcings=[assembler.add(forcing, "a forcing") for forcing in forcings],
            forced=[self.forced.get(r, [NONE])[0] for r in range(len(self.model.reactions))],
            forcing_reads=[slot for name, slot in assembler.slots.items() if name in read],
        )

    def _outputs(self, record: Record) -> None:
        model, tables, index = self.model, self.tables, self.assembler.species
        tables.fill(recorded=[index[name] for name in record.species])
        tables.path_steps = record.path.steps if record.path else 0
        places = {t: i for i, t in enumerate(record.histogram.times if record.histogram else ())}
        tables.fill(histogram_index=[places.get(time, NONE) for time in tables.times.tolist()])
        passage, wave = record.first_passage, record.wave_speed
        tables.passage_species = index[passage.species] if passage else NONE
        tables.passage_sign = -1 if passage and passage.direction == "down" else 1
        tables.fill(levels=list(passage.levels) if passage else [])
        tables.wave_species = index[wave.species] if wave else NONE
        tables.wave_behind = self.add(wave.behind if wave else None, "behind")
        sites = model.sites_of(wave.species) if wave else model.inside()
        across = sites.reshape(tables.shape[0], -1).sum(axis=1)
        tables.wave_across = across[across > 0].mean()
        tables.wave_wraps = bool(model.lattice and model.lattice.boundary[0] == "periodic")

        rows, self.columns = [], 0
        self.observable_shapes = {
            name: () if model.is_lattice_wide(expression) else model.shape
            for name, expression in model.observables.items()
        }
        quantities = [*model.observables.values(), *model.derived.values()]
        shapes = self.observable_shapes.values()
        for expression, shape in itertools.zip_longest(quantities, shapes):
            width = tables.sites if shape is None else math.prod(shape)
            rows.append((self.add(expression, "an observable"), self.columns, width))
            self.columns += width
        tables.quantities = int_table(rows, 3)

        average, occupancy = record.time_average, record.occupancy
        averaged, occupying = average.of if average else (), occupancy.of if occupancy else ()
        tables.fill(dwellers=[index[name] for name in (*averaged, *occupying)])
        tables.fill(averaged=[record.species.index(name) for name in averaged])
        tables.average_start = average.start if average else math.inf
        tables.fill(occupancy_bins=list(occupancy.bins) if occupancy else [])
        tables.occupancy_start = occupancy.start if occupancy else math.inf

    def _sums(self) -> None:
        tables, assembler = self.tables, self.assembler
        rows = [
            (
                assembler.add(term, "a sum"),
                slot,
                index in self._live_sums,
                isinstance(term, Name) and term.name in assembler.species,
            )
            for index, (term, slot) in enumerate(list(assembler.sums.items()))
        ]
        tables.sums = int_table(rows, 4)
        tables.sums_of = ragged(
            [i for i in sorted(self._live_sums) if s in assembler.programs[rows[i][0]].species]
            for s in range(tables.species)
        )
        tables.watches = bool(
            len(tables.conditions)
            or len(tables.dwellers)
            or tables.max_pending
            or tables.path_steps
        )

    def _programs(self) -> None:
        tables, assembler = self.tables, self.assembler
        tables.code = int_table(assembler.code, 5)
        tables.programs = int_table(
            [(p.begin, p.end, p.result, p.by_site, p.timed) for p in assembler.programs], 5
        )
        tables.curves = np.concatenate([[], *assembler.packed])
        arrays = [array.values.ravel() for array in assembler.arrays]
        tables.site_arrays = np.array(arrays, np.float64).reshape(-1, tables.sites)
        tables.gathers = gather_table(self)
