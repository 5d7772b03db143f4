"""Checks of a model's space: its regions, and how its species move."""

import math
from collections.abc import Iterator

import numpy as np

from thetasweep.models import limits
from thetasweep.models.checks.scope import built_ins, forbid, model_uses, reaction_key
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.species import Species, Transport
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.errors import StudyError, under, unknown
from thetasweep.models.expression.nodes import STEP_NAMES, Expression, Name, functions, names
from thetasweep.models.process.movement import moves
from thetasweep.models.space.regions import SurfaceOf


def check_size_of_space(model: ModelDescription) -> None:
    """Refuse a space that is too large, before any region is computed."""
    sites = math.prod(model.shape)
    with under(*(("lattice", "shape") if model.graph is None else ("graph",))):
        # Whether a species with a region is on a surface is not known yet.
        moving = sum(moves(model, s) for s in model.species if s.region is None or model.graph)
        if model.graph is None:
            _require_few_channels(model, on_lattice=moving)
        else:
            _require_few_channels(model, edges=model.graph.links.ends.shape[1], listed=moving)
        limits.require(sites * len(model.species), limits.CHANNELS, "counts (sites × species)")
    with under("regions"):
        limits.require(len(model.regions), limits.REGIONS, "regions")
        limits.require(sites * len(model.regions), limits.CHANNELS, "values (sites × regions)")


def _require_few_channels(
    model: ModelDescription, *, on_lattice: int = 0, listed: int = 0, edges: int = 0
) -> None:
    """Some species move on the lattice's own edges, and others on so many listed ones."""
    channels = len(model.reactions) + 2 * listed + 2 * len(model.shape) * on_lattice
    count = "sites × (reactions + 2 × axes × diffusing species)"
    if listed or edges:
        count = "(sites + edges) × (reactions + 2 × species that move along them"
        count += " + 2 × axes × other moving species)" if on_lattice else ")"
    places = math.prod(model.shape) + edges
    limits.require(places * channels, limits.CHANNELS, f"ways to fire, which is {count}")


def check_layout(model: ModelDescription) -> None:
    """Refuse features that this kind of space lacks, and names that clash."""
    if model.lattice and model.graph is not None:
        raise StudyError("give a [lattice] or a [graph], not both")
    if model.regions and not model.shape:
        raise StudyError("[regions] needs a [lattice] or a [graph]")
    for name in model.columns:
        if name in model.own_names or name in built_ins(model) or name in model.regions:
            with under("graph", "nodes"):
                raise StudyError(f"the column {name!r} has a name that is taken; rename one")
    for name, region in model.regions.items():
        with under("regions", name):
            if name in model.own_names or name in (*built_ins(model), *STEP_NAMES, *model.derived):
                raise StudyError(f"{name!r} is already a name in this model; rename the region")
            if isinstance(region, SurfaceOf) and region.surface not in model.regions:
                raise unknown("region", region.surface, model.regions)
            if isinstance(region, Expression):
                if "area" in functions(region):
                    raise StudyError("a region cannot read area(...)")
            elif model.graph is not None:
                raise StudyError(
                    "a graph has no surfaces or images; write a condition on its nodes' columns"
                )
    for species in model.species:
        with under("species", species.name):
            _check_movement(model, species)
    for index, transport in enumerate(model.transport):
        with under("transport", index):
            if not model.lattice:
                advice = "; on a graph, give its edges weights" * (model.graph is not None)
                raise StudyError(f"needs a [lattice]{advice}")
            _require_steps(model, "[[transport]]")
            for name in transport.species:
                if name not in model.species_names:
                    raise unknown("species", name, model.species_names)
            for name in transport.between:
                if name not in model.regions:
                    raise unknown("region", name, model.regions)
    for reaction in model.reactions:
        if reaction.where is not None and not model.shape:
            raise StudyError("`where` needs a [lattice] or a [graph]").at(reaction_key(reaction))


def _check_movement(model: ModelDescription, species: Species) -> None:
    for key in ("region", "hop"):
        if getattr(species, key) is not None and not model.shape:
            raise StudyError(f"`{key}` needs a [lattice] or a [graph]")
    if species.hop is not None and model.lattice:
        _require_steps(model, "`hop`")
    if species.drift:
        if not model.lattice:
            advice = "; on a graph, give directed edges weights" * (model.graph is not None)
            raise StudyError(f"`drift` needs a [lattice]{advice}")
        _require_steps(model, "`drift`")
        if len(species.drift) != len(model.shape):
            raise StudyError(
                f"`drift` needs one velocity for each axis, which is {len(model.shape)}, not "
                f"{len(species.drift)}"
            )


def _require_steps(model: ModelDescription, feature: str) -> None:
    if clash := model.own_names.intersection(STEP_NAMES[: len(model.shape)]):
        raise StudyError(f"with {feature}, {min(clash)!r} means a hop's step; rename your own")


def fixed_sites(model: ModelDescription) -> Iterator[tuple[str, Expression]]:
    """The conditions that give the space its shape, with their keys. The mask comes last."""
    for name, region in model.regions.items():
        if isinstance(region, Expression):
            yield f"regions.{name}", region
    for name, region in model.species_regions.items():
        yield f"species.{name}.region", region
    if model.lattice and model.lattice.mask is not None:
        yield "lattice.mask", model.lattice.mask


def check_space(model: ModelDescription) -> None:
    """Compute the regions and check them. Every name must have been checked already."""
    varied = model.followers(model.vary)
    changed = model.changed_by_events
    for key, expression in fixed_sites(model):
        with under(key):
            forbid(expression, varied, "[vary]")
            if key != "lattice.mask":
                forbid(expression, changed, "an event")
    for name in model.regions:
        model.space.geometry.sites(name)
    for use in model_uses(model) if model.regions else ():
        if use.expression is not None:
            with under(use.key):
                model.expand(use.expression)
    with under("lattice", "mask"):
        if not model.inside().any():
            raise StudyError("is false in every site, which leaves only walls")
    for name in model.species_regions:
        with under("species", name, "region"):
            model.surface_of(name)
            if not model.sites_of(name).any():
                raise StudyError("has no site" + " that is not a wall" * (not model.inside().all()))
    for species in model.species:
        if model.surface_of(species.name) and (species.drift or species.hop is not None):
            raise StudyError(
                f"is on a surface, where it can only diffuse: "
                f"`{'drift' if species.drift else 'hop'}` has no meaning there"
            ).at("species", species.name)
    crossed: dict[str, np.ndarray] = {}
    for index, transport in enumerate(model.transport):
        with under("transport", index):
            _check_transport(model, transport, crossed)
    if model.species_regions and model.lattice:
        surfaces = [model.surface_of(s.name) for s in model.species if moves(model, s)]
        edges = sum(model.space.geometry.surface(s).edges.ends.shape[1] for s in {*surfaces} if s)
        own = surfaces.count(None)
        with under("lattice", "shape"):
            _require_few_channels(model, on_lattice=own, listed=len(surfaces) - own, edges=edges)


def _check_transport(
    model: ModelDescription, transport: Transport, crossed: dict[str, np.ndarray]
) -> None:
    """`crossed` holds, for each species, the edges that earlier transports have taken."""
    both = " and ".join(map(repr, transport.between))
    for name in transport.between:
        if model.space.surface_of(Name(name)):
            raise StudyError(
                f"{name!r} is on a surface; name the regions on its two sides, or write a reaction "
                "that binds to it"
            )
    first, second = (model.space.geometry.sites(name) for name in transport.between)
    if (shared := first & second).any():
        a, b = transport.between
        raise StudyError(
            f"{both} overlap, as at {model.space.name_of(np.argwhere(shared)[0])}; take one out of "
            f'the other, as in "{b} and not {a}"'
        )
    joins = model.space.geometry.box.joins
    if not joins(first, second).any():
        raise StudyError(f"{both} do not touch")
    for name in transport.species:
        if model.surface_of(name):
            raise StudyError(f"{name} is on a surface, where it can only diffuse")
        own = joins(first & model.sites_of(name), second & model.sites_of(name))
        if not own.any():
            raise StudyError(f"the region of {name} does not reach both sides of the interface")
        if (own & crossed.get(name, False)).any():
            raise StudyError(f"an earlier transport already carries {name} across this interface")
        crossed[name] = own | crossed.get(name, False)


def check_method(study: StudyDescription) -> None:
    """Refuse laws that leaping and splitting cannot follow, since they move particles in bulk."""
    model, method = study.model, study.run.method
    if method == "ssa":
        return
    changing = model.changing_names
    for key, expression, _ in model_uses(model):
        if expression is None or key.startswith("observables."):
            continue
        written = model.written_out(expression)
        if key.startswith("species.") and key.endswith(".hop") and names(written) & changing:
            cause = f"a hop that reads {min(names(written) & changing)!r}"
        elif "neighbours" in functions(written):
            cause = "neighbours(...)"
        else:
            continue
        raise StudyError(f'method = "{method}" cannot follow {cause}; use method = "ssa"').at(key)
