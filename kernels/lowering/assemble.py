"""Turn a model, its run and what to record into the Tables that kernels read."""

from __future__ import annotations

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
from thetasweep.kernels.lowering.forcing import split_forcing
from thetasweep.kernels.lowering.neighbours import neighbourhoods
from thetasweep.kernels.lowering.specials import lower_specials
from thetasweep.models import limits
from thetasweep.models.expression.nodes import Expression, Name, Number, names
from thetasweep.models.guards import guards
from thetasweep.models.model import Model
from thetasweep.models.netting import Pair, netted_hops, netted_pairs
from thetasweep.models.process import law_of
from thetasweep.models.record import Condition
from thetasweep.models.study import Record, Run


def hash_words(text: str, words: int) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(text.encode()).digest(), "<u8")[:words].astype(np.uint64)


class LoweredModel:
    """A model's Tables, with the first contents of a State's `values` and `channels`."""

    def __init__(self, model: Model, run: Run, record: Record, swept: Sequence[str]) -> None:
        self.has_clocks = any(event.rate for event in model.events)
        model = with_clocks(model) if self.has_clocks else model
        self.model, self.run, self.well_mixed = model, run, model.lattice is None
        spacing = model.lattice.spacing if model.lattice else 1.0
        names = [species.name for species in model.species]
        self.assembler = Assembler(names, model.parameter_order(), spacing, self.well_mixed)
        kinds, offsets = neighbourhoods(model)
        self.tables = Tables(
            sites=len(kinds),
            species=len(names),
            directions=2 * len(model.shape),
            shape=[*model.shape, 1, 1, 1][:3],
            spacing=spacing,
            site_kinds=kinds,
            usual_kind=np.bincount(kinds).argmax(),
            offsets=offsets,
            cell_offsets=offsets * len(names),
            times=list(run.times),
            max_events=run.max_events or limits.MAX_EVENTS,
            epsilon=run.epsilon,
            may_net="theta" in swept or run.theta != Number(math.inf),
            strides=run.noise == "keep",
        )
        self._parameters(run, swept)
        self._species(run)
        self._reactions(run, record)
        self.draw_reads, self.bursts = lower_specials(self, run)
        self._forcings()
        self.tested, self._live_sums = lower_conditions(self, run, record)
        self._outputs(record)
        self._sums()
        self._programs()
        self._constants()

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

    def _species(self, run: Run) -> None:
        rows, holds, netted = [], [], netted_hops(self.model, run.scope)
        for index, species in enumerate(self.model.species):
            name = species.name
            still = self.well_mixed or species.diffusion == Number(0.0)
            rows.append(
                (
                    self.add(species.initial, f"the initial count of {name}"),
                    self.add(species.total, f"the total of {name}"),
                    self.add(species.where, "where"),
                    self.add(None if still else species.diffusion, f"the diffusion of {name}"),
                    NONE,
                    name in netted,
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
        self.tables.species_table, self.tables.holds = int_table(rows, 6), int_table(holds, 3)
        self.tables.fill(started=[])
        if run.start:
            stored = run.start.found
            self.tables.fill(
                starts=stored.counts,
                stored_realisations=stored.counts.shape[1],
                started=[self.assembler.species[name] for name in stored.species],
            )

    def _reactions(self, run: Run, record: Record) -> None:
        tables, reactions = self.tables, self.model.reactions
        laws = [self.add(r.rate or r.propensity, f"the rate of {r.label}") for r in reactions]
        programs = [self.assembler.programs[law] for law in laws]
        rows = [(law, NONE, 0, r.rate is not None) for law, r in zip(laws, reactions, strict=True)]
        tables.reactions = int_table(rows, 4)
        counted = record.firings.reactions(self.model) if record.firings else []
        scope = "nothing" if self._must_count_apart(run, counted) else run.scope
        self.network = network = build_network(self.model, scope, [p.species for p in programs])
        channels = list(network.channels)
        own = {channel.terms[0]: index for index, channel in enumerate(channels) if channel.terms}
        tables.fill(counted=[own[reaction] for reaction in counted])
        nettable = tables.species_table[:, tb.NETS].astype(np.uint8)
        nettable[[s for c in channels if c.opposing >= 0 for s, _ in c.changes]] = 1
        tables.nettable = nettable
        self._guards(channels, [*record.first_time.values(), *run.stops.values()])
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
        opposed = [c.opposing >= 0 and timed[c.opposing] for c in channels]
        tables.timed = np.logical_or(timed, opposed).astype(np.uint8)
        tables.timed_channels = int(tables.timed.sum())

    def _must_count_apart(self, run: Run, counted: list[int]) -> bool:
        """The lanes cannot tell the reactions of one side apart if any reads the time.

        A pair is counted only if Θ is infinite, so there is then no need to pair anything.
        """
        model = self.model
        pairs = netted_pairs(model, run.scope) if counted and self.well_mixed else []
        return any(
            len(side) > 1
            and not set(side).isdisjoint(counted)
            and any(model.reads_time(law_of(model, model.reactions[r])) for r in side)
            for pair in pairs
            for side in (pair.forward, pair.backward)
        )

    def _guards(self, channels: list[Channel], watched: list[Condition]) -> None:
        """Give guards to the first channel of each pair, and add to what the channels read."""
        model, tables, names = self.model, self.tables, self.model.species_names
        conditions = [*(c.when for c in watched), *(event.when for event in model.events)]
        self.guards: list[list[tuple[int, int]]] = [[] for _ in channels]
        guarded_hops: list[list[int]] = [[] for _ in names]
        for index, channel in enumerate(channels if tables.strides else ()):
            own, pair = channel.changes[0][0], None
            if channel.opposing > index:
                pair = Pair(channel.terms, channels[channel.opposing].terms)
            elif channel.terms or not tables.species_table[own, tb.NETS]:
                continue
            change = {names[species]: copies for species, copies in channel.changes}
            for guard in guards(model, change, pair, conditions):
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
            law = reaction.rate or reaction.propensity
            timed = assembler.programs[self.tables.reactions[index, tb.LAW]].timed
            if law and timed and (parts := split_forcing(self.model, law)):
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
        across = (tables.site_kinds != 0).reshape(tables.shape[0], -1).sum(axis=1)
        tables.wave_across = across[across > 0].mean()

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
        tables.fill(occupancy_bins=[most + 1 for most in occupancy.max] if occupancy else [])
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
        tables.site_arrays = np.array(assembler.arrays, np.float64).reshape(-1, tables.sites)

    def _constants(self) -> None:
        """Give a place after the registers to each rate that the state cannot change."""
        tables, programs = self.tables, self.assembler.programs
        size = len(self.assembler.values)
        for row in tables.reactions:
            law = programs[row[tb.LAW]]
            if row[tb.MASS_ACTION] and not (law.species or law.timed):
                row[tb.LAW_AT], row[tb.LAW_STEP] = size, law.by_site
                size += tables.sites if law.by_site else 1
        for row in tables.species_table:
            if row[tb.DIFFUSION] != NONE:
                row[tb.HOP_AT] = size
                size += (
                    tables.sites * (1 + tables.directions)
                    if programs[row[tb.DIFFUSION]].by_site
                    else 1
                )
        self.value_count = size
        rows = [self._describe(channel) for channel in self.network.channels]
        self.channels = np.array(rows, np.int32).reshape(-1, 16)
        self.channels[[*tables.counted, *np.flatnonzero(tables.special)], tb.INVOLVED] = 1
        tables.fill(plain=[not row[tb.GENERAL] for row in rows])

    def _describe(self, channel: Channel) -> list[int]:
        """A channel's row of `State.channels`."""
        tables, row = self.tables, [0] * 16
        first, second = [*channel.changes, (channel.changes[0][0], 0)][:2]
        row[tb.CHANGE_1 : tb.DELTA_2 + 1] = (*first, *second)
        row[tb.DIRECTION], row[tb.EXACT_UP_TO] = channel.direction, tb.MAX_COUNT
        row[tb.INVOLVED] = len(channel.changes) > 2
        if channel.terms:
            _, slot, step, _ = tables.reactions[channel.terms[0]]
            reactants = self.network.reactants[channel.terms[0]]
            factors = [(s, -1, -taken) for s, n, _ in reactants for taken in range(min(n, 3))]
            row[tb.GENERAL] = slot == NONE or len(factors) > 2
        else:
            diffusion, slot = tables.species_table[first[0], [tb.DIFFUSION, tb.HOP_AT]]
            step = self.assembler.programs[diffusion].by_site
            slot += step * tables.sites * (1 + channel.direction)
            factors = [(first[0], -1, 0)]
        one = (first[0], 0, 1)  # a factor that is 1 whatever the count
        row[tb.READ_1 : tb.ADD_2 + 1] = itertools.chain(*[*factors, one, one][:2])
        row[tb.RATE_AT], row[tb.RATE_STEP] = max(slot, 0), step
        return row
