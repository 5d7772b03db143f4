"""Checks of species that are confined: to a region, a thin shell or a broken surface."""

import itertools
from collections.abc import Iterator

import numpy as np

from thetasweep.models.checks.checker import EVERYWHERE, Checker, both, largest, negation
from thetasweep.models.checks.scope import reaction_key
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.species import Species
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import Call, Expression, Name, Number, names
from thetasweep.models.process.movement import movements
from thetasweep.models.space.regions import SurfaceOf

# A curved shell, by the shares of its sites that are
_MOST_INTERIOR = 0.01  # surrounded by others,
_LEAST_DIAGONAL = 0.05  # joined to another only at a corner,
_LEAST_BETWEEN = 0.75  # and next to both of its sides.


def check_products(model: ModelDescription, checker: Checker) -> None:
    """Refuse a reaction that would make a species outside its region."""
    regions, changed = model.species_regions, model.changed_by_events

    def is_known(node: Expression) -> bool:
        return checker.knowable(node) and names(node).isdisjoint(changed)

    def support(node: Expression) -> Expression:
        """A condition that holds wherever a law can ever be other than 0."""
        match node:
            case _ if is_known(node):
                return node
            case Name(name) if name in regions:
                return regions[name]
            case Call("mul" | "and", parts):
                return both(*map(support, parts))
            case Call("add" | "sub" | "min" | "max" | "or", parts):
                return Call("or", tuple(map(support, parts)))
            case Call("div", (top, _)) | Call("sqrt" | "abs" | "neg" | "tanh", (top,)):
                return support(top)
            case Call("pow", (base, Number(power))) if power > 0:
                return support(base)
            case Call("if", (test, then, otherwise)):
                untrue = negation(test) if is_known(test) else None
                ways = both(support(test), support(then)), both(untrue, support(otherwise))
                return Call("or", ways)
        return EVERYWHERE

    for reaction in model.reactions if regions else ():
        for name, copies in reaction.change.items():
            if name not in regions or (copies <= 0 and name not in reaction.drawn):
                continue
            fires = both(support(model.law_of(reaction)), *map(regions.get, reaction.reactants))
            outside = both(fires, negation(regions[name]))
            for block in checker.blocks(both(outside, checker.mask())):
                if (sites := checker.selected(outside, block)).any():
                    place = checker.place(block, largest(sites), local=True)
                    raise StudyError(
                        f"would make {name} outside its region, as{place}; confine it with "
                        f'where = "{regions[name]}"'
                    ).at(reaction_key(reaction))


def refuse_shells(checker: Checker) -> None:
    model, seen = checker.model, set[bytes]()
    for species in model.species if model.lattice and len(model.shape) > 1 else ():
        if species.diffusion == Number(0.0) or model.surface_of(species.name):
            continue
        sites = _diffusing_sites(species, checker)
        if (key := np.packbits(sites).tobytes()) not in seen and is_curved_shell(sites):
            raise StudyError(
                f"the diffusion of {species.name} is confined to a curved shell one site thick, in "
                "which it would go at about a quarter of D, or not at all. For a membrane, write "
                'membrane = { surface = "cell" } under [regions], and region = "membrane". For a '
                'walk on just these sites, write hop = "D / h^2"'
            )
        seen.add(key)


def surfaces_in_pieces(model: ModelDescription) -> Iterator[str]:
    for name, region in model.regions.items():
        if not isinstance(region, SurfaceOf):
            continue
        from scipy import sparse

        if (pieces := model.space.geometry.surface(name).pieces) > 1:
            yield (
                f"the surface {name!r} is in {pieces:,} pieces, between which nothing diffuses. "
                f"Unless {region.surface!r} has that many parts or holes, use a finer lattice"
            )
        for species, movement in movements(model).items():
            if movement.explicit_edges and model.surface_of(species) == name:
                sites, ends = model.sites_of(species).ravel(), movement.explicit_edges.ends
                joins = sparse.coo_array((np.ones(ends.shape[1]), ends), (sites.size,) * 2)
                own = sparse.csgraph.connected_components(joins)[0] - (~sites).sum()
                if own > pieces:
                    yield (
                        f"the walls, or the region of {species}, cut the surface {name!r} into "
                        f"{own:,} pieces, between which {species} cannot diffuse"
                    )


def _diffusing_sites(species: Species, checker: Checker) -> np.ndarray:
    """The sites in which a species has D > 0, at any of the first points of the sweep."""
    sites = checker.model.sites_of(species.name)
    if not checker.knowable(species.diffusion):
        return sites
    moving = checker.value(species.diffusion, next(checker.blocks(species.diffusion))) > 0
    return sites & moving.any(axis=tuple(range(moving.ndim - sites.ndim)))


def is_curved_shell(sites: np.ndarray) -> bool:
    """Whether these sites are a thin layer between two others, which does not follow the axes."""
    sites = sites.squeeze()
    if sites.ndim < 2 or sites.all() or not (count := sites.sum()):
        return False
    padded, steps = np.pad(sites, 1), np.eye(sites.ndim, dtype=int)

    def at(step: np.ndarray) -> np.ndarray:
        return padded[tuple(map(slice, 1 + step, 1 + step + sites.shape))]

    interior, diagonal = sites.copy(), np.zeros_like(sites)
    for step in (*steps, *-steps):
        interior &= at(step)
    if interior.sum() > _MOST_INTERIOR * count:
        return False
    for a, b in itertools.combinations((*steps, *-steps), 2):
        if a @ b == 0:
            diagonal |= sites & at(a + b) & ~at(a) & ~at(b)
    if diagonal.sum() < _LEAST_DIAGONAL * count:
        return False
    from scipy import ndimage

    sides, number = ndimage.label(~sites)
    is_wide = np.isin(sides, sides[ndimage.binary_erosion(~sites)])  # and so is no mere pore
    highest = ndimage.maximum_filter(np.where(is_wide, sides, 0), 3)
    lowest = ndimage.minimum_filter(np.where(is_wide, sides, number + 1), 3)
    return bool((sites & (lowest < highest)).sum() >= _LEAST_BETWEEN * count)
