"""Turn a model, its run and what to record into the Tables that kernels read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from thetasweep.kernels.core.tables import NONE, Tables
from thetasweep.kernels.lowering.clocks import with_clocks
from thetasweep.kernels.lowering.conditions import lower_conditions
from thetasweep.kernels.lowering.constants import lay_out_constants
from thetasweep.kernels.lowering.continuous import lower_continuous
from thetasweep.kernels.lowering.couplings import gather_table
from thetasweep.kernels.lowering.lowered import LoweredModel, hash_words, int_table
from thetasweep.kernels.lowering.neighbours import lower_links, neighbourhoods
from thetasweep.kernels.lowering.outputs import lower_outputs, lower_sums
from thetasweep.kernels.lowering.reactions import lower_forcings, lower_reactions
from thetasweep.kernels.lowering.specials import lower_specials
from thetasweep.models import limits
from thetasweep.models.description.outputs.rare import Rare
from thetasweep.models.description.record import Record
from thetasweep.models.description.run import Run
from thetasweep.models.description.species import Species
from thetasweep.models.expression.evaluate import UFUNCS, evaluate
from thetasweep.models.expression.nodes import Expression, Number, SiteArray, functions, names
from thetasweep.models.model import Model
from thetasweep.models.process.guards import stride_share
from thetasweep.models.process.netting import netted_hops
from thetasweep.models.process.requirements import requirements
from thetasweep.models.process.rounding import initial_of
from thetasweep.models.space.lattice import site_values


def lower(model: Model, run: Run, record: Record, swept: Sequence[str]) -> LoweredModel:
    may_net = "theta" in swept or run.theta != Number(math.inf)
    strides = may_net and run.noise == "keep"
    share = stride_share(model, run, record) if strides else 1.0
    has_clocks = any(event.rate for event in model.events)
    model = with_clocks(model) if has_clocks else model
    model = model if model.species else replace(model, species=["no.species"])
    if isinstance(record.population, Rare):
        run = replace(run, stops=[record.population.target, *run.stops.values()])
    kinds, offsets = neighbourhoods(model)
    tables = Tables(
        sites=len(kinds),
        species=len(model.species),
        directions=2 * len(model.shape) if model.lattice else 0,
        shape=[*model.shape, 1, 1, 1][:3],
        spacing=model.spacing,
        site_kinds=kinds,
        usual_kind=np.bincount(kinds).argmax(),
        offsets=offsets,
        pool_offsets=offsets * len(model.species),
        times=list(run.times),
        max_events=run.max_events or limits.MAX_EVENTS,
        epsilon=run.epsilon,
        may_net=may_net,
        strides=strides,
        stride_share=share,
        common_streams=run.streams == "common",
        takes_steps=run.method != "ssa",
    )
    lowered = LoweredModel(model, run, record, tables)
    lowered.has_clocks, lowered.swept = has_clocks, swept
    _parameters(lowered, run, swept)
    _species(lowered, run, _links(lowered))
    lower_continuous(lowered)
    lower_reactions(lowered, run, record)
    lowered.draw_reads, lowered.bursts = lower_specials(lowered, run)
    lower_forcings(lowered)
    lowered.tested, live_sums = lower_conditions(lowered, run, record)
    lower_outputs(lowered, record)
    lower_sums(lowered, live_sums)
    _programs(lowered)
    lowered.values = np.array(lowered.assembler.values)
    lowered.value_count, lowered.channels = lay_out_constants(lowered)
    return lowered


def _parameters(lowered: LoweredModel, run: Run, swept: Sequence[str]) -> None:
    model, tables, slots = lowered.model, lowered.tables, lowered.assembler.slots
    inputs = {
        key if key in slots else key.removeprefix("parameters."): column
        for column, key in enumerate(swept)
        if key != "theta"
    }
    rows = []
    for name, slot in slots.items():
        definition = lowered.add(model.parameters.get(name), f"the parameter {name}")
        draw = lowered.add(model.vary.get(name), f"the varied parameter {name}")
        rows.append((slot, definition, inputs.get(name, NONE), draw))
    tables.parameters = int_table(rows, 4)
    tables.name_hashes = np.array([hash_words(name, 1)[0] for name in slots], np.uint64)
    tables.varied = np.array([slots[name] for name in model.vary], np.int32)
    tables.theta, tables.theta_slot = lowered.add(run.theta, "theta"), lowered.assembler.register()
    tables.theta_input = swept.index("theta") if "theta" in swept else NONE


def _links(lowered: LoweredModel) -> dict[str, int]:
    """Returns the row of `arc_weights` of each species that takes explicit edges."""
    model, tables = lowered.model, lowered.tables
    edges = {name: movement.explicit_edges for name, movement in lowered.movements.items()}
    explicit = {name: own for name, own in edges.items() if own is not None}
    sets = list(dict.fromkeys([*([model.links] if model.graph else []), *explicit.values()]))
    lower_links(tables, sets, model.graph is not None)
    tables.places = tables.sites + (len(tables.ends) if explicit else 0)
    return {name: sets.index(edges) for name, edges in explicit.items()}


def _array(lowered: LoweredModel, values: np.ndarray | None) -> int:
    return NONE if values is None else lowered.assembler.array(SiteArray(values))


def _shares(model: Model, species: Species) -> tuple[np.ndarray | None, Expression | None]:
    """Each site's share of a total, and a `where` that is left to test in every run."""
    areas = model.areas_of(species.name)
    if species.where is None or not model.lattice:
        return areas, species.where
    place = site_values(model.lattice)
    where, fixed = model.expand(species.where), place.keys() - model.own_names
    if not (names(where) <= fixed and functions(where) <= UFUNCS.keys()):
        return areas, species.where
    return (model.inside() if areas is None else areas) * (evaluate(where, place) != 0), None


def _species(lowered: LoweredModel, run: Run, arcs: Mapping[str, int]) -> None:
    rows, holds, netted = [], [], netted_hops(lowered.model, run.scope)
    for index, species in enumerate(lowered.model.species):
        name = species.name
        movement = lowered.movements.get(name)
        still = movement is None or species.diffusion == Number(0.0)
        has_total = species.total is not None
        shares, where = _shares(lowered.model, species) if has_total else (None, species.where)
        rows.append(
            (
                lowered.add(initial_of(lowered.model, species), f"the initial count of {name}"),
                lowered.add(species.total, f"the total of {name}"),
                lowered.add(where, "where"),
                lowered.add(None if still else species.diffusion, f"the diffusion of {name}"),
                NONE,
                name in netted,
                _array(lowered, None if species.region is None else lowered.model.sites_of(name)),
                _array(lowered, shares),
                arcs.get(name, NONE),
                movement is None or movement.is_even,
            )
        )
        for hold in species.hold:
            held = lowered.add(hold.where, "where")
            holds.append((index, held, lowered.add(hold.count, f"the held count of {name}")))
    lowered.tables.species_table, lowered.tables.holds = int_table(rows, 10), int_table(holds, 3)
    breaches = [lowered.add(r.violation, r.key) for r in requirements(lowered.model)]
    lowered.tables.fill(started=[], requirements=breaches)
    if run.start:
        stored = run.start.found
        lowered.tables.fill(
            starts=stored.counts,
            stored_realisations=stored.counts.shape[1],
            started=[lowered.assembler.species[name] for name in stored.species],
        )


def _programs(lowered: LoweredModel) -> None:
    tables, assembler = lowered.tables, lowered.assembler
    tables.code = int_table(assembler.code, 5)
    rows = [(p.begin, p.end, p.result, p.by_site, p.timed) for p in assembler.programs]
    tables.programs = int_table(rows, 5)
    tables.curves = np.concatenate([[], *assembler.packed])
    arrays = [array.values.ravel() for array in assembler.arrays]
    tables.site_arrays = np.array(arrays, np.float64).reshape(-1, tables.sites)
    tables.gathers = gather_table(lowered)
