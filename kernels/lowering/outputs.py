"""The tables of what is recorded, and of the sums over the lattice."""

import math

import numpy as np

from thetasweep.kernels.core.tables import NONE, WATCHED
from thetasweep.kernels.lowering.lowered import LoweredModel, int_table, ragged
from thetasweep.kernels.population.copies import room_for_copies
from thetasweep.models.description.outputs.data import Data
from thetasweep.models.description.outputs.rare import Rare
from thetasweep.models.description.record import Record
from thetasweep.models.expression.functions import OBSERVATIONS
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

    observables = record.observables(model)
    lowered.observable_shapes = {
        name: () if model.is_lattice_wide(expression) else model.shape
        for name, expression in observables.items()
    }
    widths = [math.prod(shape) for shape in lowered.observable_shapes.values()]
    quantities = [*observables.values(), *(() if record.population else model.derived.values())]
    rows, lowered.columns = [], 0
    widths += [tables.sites] * (len(quantities) - len(widths))
    for expression, width in zip(quantities, widths, strict=True):
        rows.append((lowered.add(expression, "an observable"), lowered.columns, width))
        lowered.columns += width
    has_memory = model.events or model.continuous or tables.max_pending or len(tables.switches)
    tables.has_extras = bool(has_memory)
    tables.progress, tables.observations = NONE, int_table([], 3)
    tables.increases = int_table([], 2)
    if isinstance(record.population, Rare):
        tables.progress = lowered.add(record.population.progress_in(model), "rare.progress")
        tables.most_copies = room_for_copies(tables)
    elif record.population:
        rows += [(program, 0, 0) for program in _lower_data(lowered, record.population)]
    tables.quantities = int_table(rows, 3)

    average, occupancy = record.time_average, record.occupancy
    averaged, occupying = average.of if average else (), occupancy.of if occupancy else ()
    tables.fill(dwellers=[index[name] for name in (*averaged, *occupying)])
    tables.fill(averaged=[record.species.index(name) for name in averaged])
    tables.average_start = average.start if average else math.inf
    tables.fill(occupancy_bins=list(occupancy.bins) if occupancy else [])
    tables.occupancy_start = occupancy.start if occupancy else math.inf


def _lower_data(lowered: LoweredModel, data: Data) -> list[int]:
    """Returns the programs of the observations' means."""
    tables, assembler, rows = lowered.tables, lowered.assembler, []
    observed, constants = data.observed(tables.times), np.zeros(len(tables.times))
    for call, values in zip(data.observe.values(), observed.T, strict=True):
        programs = [lowered.add(argument, "an observation") for argument in call.arguments]
        rows.append([list(OBSERVATIONS).index(call.function), *programs, NONE][:3])
        if call.function != "normal":
            term = math.log if call.function == "lognormal" else lambda y: math.lgamma(y + 1)
            constants -= [0.0 if math.isnan(value) else term(value) for value in values]
    means = [lowered.add(mean, "an observation") for mean in data.means()]
    increases = [(assembler.add(e, "an increase"), at) for e, at in assembler.increases.items()]
    tables.fill(
        most_copies=data.particles,
        observations=int_table(rows, 3),
        observed=observed,
        log_constants=constants,
        is_row=np.isin(tables.times, data.times).astype(np.uint8),
        increases=int_table(increases, 2),
    )
    return means


def lower_sums(lowered: LoweredModel, live: set[int]) -> None:
    tables, assembler = lowered.tables, lowered.assembler
    rows = []
    for index, (term, slot) in enumerate(list(assembler.sums.items())):
        is_plain = isinstance(term, Name) and term.name in assembler.species
        rows.append((assembler.add(term, "a sum"), slot, index in live, is_plain))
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
    watched = tables.conditions, tables.dwellers, tables.continuous
    tables.watches = bool(any(map(len, watched)) or tables.max_pending or tables.path_steps)
