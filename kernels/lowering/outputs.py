"""The tables of what is recorded, and of the sums over the lattice."""

import itertools
import math

from thetasweep.kernels.core.tables import NONE, WATCHED
from thetasweep.kernels.lowering.lowered import LoweredModel, int_table, ragged
from thetasweep.models.description.record import Record
from thetasweep.models.expression.nodes import Name


def lower_outputs(lowered: LoweredModel, record: Record) -> None:
    model, tables, index = lowered.model, lowered.tables, lowered.assembler.species
    tables.fill(recorded=[index[name] for name in record.species])
    tables.path_steps = record.path.steps if record.path else 0
    places = {t: i for i, t in enumerate(record.histogram.times if record.histogram else ())}
    tables.fill(histogram_index=[places.get(time, NONE) for time in tables.times.tolist()])
    passage, wave = record.first_passage, record.wave_speed
    tables.passage_species = index[passage.species] if passage else NONE
    tables.passage_sign = -1 if passage and passage.direction == "down" else 1
    tables.fill(levels=list(passage.levels) if passage else [])
    tables.wave_species = index[wave.species] if wave else NONE
    tables.wave_behind = lowered.add(wave.behind if wave else None, "behind")
    sites = model.sites_of(wave.species) if wave else model.inside()
    across = sites.reshape(tables.shape[0], -1).sum(axis=1)
    tables.wave_across = across[across > 0].mean()
    tables.wave_wraps = bool(model.lattice and model.lattice.boundary[0] == "periodic")

    rows, lowered.columns = [], 0
    lowered.observable_shapes = {
        name: () if model.is_lattice_wide(expression) else model.shape
        for name, expression in record.observables(model).items()
    }
    quantities = [] if record.rare else [*model.observables.values(), *model.derived.values()]
    progress = record.rare.progress_in(model) if record.rare else None
    tables.progress = lowered.add(progress, "rare.progress")
    tables.has_extras = bool(model.events or tables.max_pending or len(tables.switches))
    shapes = lowered.observable_shapes.values()
    for expression, shape in itertools.zip_longest(quantities, shapes):
        width = tables.sites if shape is None else math.prod(shape)
        rows.append((lowered.add(expression, "an observable"), lowered.columns, width))
        lowered.columns += width
    tables.quantities = int_table(rows, 3)

    average, occupancy = record.time_average, record.occupancy
    averaged, occupying = average.of if average else (), occupancy.of if occupancy else ()
    tables.fill(dwellers=[index[name] for name in (*averaged, *occupying)])
    tables.fill(averaged=[record.species.index(name) for name in averaged])
    tables.average_start = average.start if average else math.inf
    tables.fill(occupancy_bins=list(occupancy.bins) if occupancy else [])
    tables.occupancy_start = occupancy.start if occupancy else math.inf


def lower_sums(lowered: LoweredModel, live: set[int]) -> None:
    tables, assembler = lowered.tables, lowered.assembler
    rows = [
        (
            assembler.add(term, "a sum"),
            slot,
            index in live,
            isinstance(term, Name) and term.name in assembler.species,
        )
        for index, (term, slot) in enumerate(list(assembler.sums.items()))
    ]
    tables.sums = int_table(rows, 4)
    tables.sums_of = ragged(
        [i for i in sorted(live) if s in assembler.programs[rows[i][0]].species]
        for s in range(tables.species)
    )
    if tables.progress != NONE:
        needs_state = tables.has_extras or len(tables.forcings) or tables.special.any() or rows
        is_watched = tables.conditions[:, WATCHED].any()
        is_timed = assembler.programs[tables.progress].timed
        tables.swaps_copies = not (needs_state or is_watched or is_timed)
    tables.watches = bool(
        len(tables.conditions) or len(tables.dwellers) or tables.max_pending or tables.path_steps
    )
