"""The parts of SBML that have no faithful counterpart in a jump process."""

from collections.abc import Iterator
from contextlib import contextmanager

import libsbml

from thetasweep.models.errors import StudyError

_MOST_LISTED = 10


@contextmanager
def within(place: str) -> Iterator[None]:
    """Name an element in any error."""
    try:
        yield
    except StudyError as error:
        raise StudyError(f"{place}: {error}") from None


def label(element: libsbml.SBase) -> str:
    """How messages name an element, which need not have an id."""
    name = element.getIdAttribute() or element.getName() or element.getMetaId()
    return f"'{name}'" if name else f"on line {element.getLine()}"


def refuse_unsupported(model: libsbml.Model) -> None:
    """Name every unsupported feature at once."""
    found = list(_unsupported(model))
    if len(found) > _MOST_LISTED:
        found[_MOST_LISTED:] = [f"and {len(found) - _MOST_LISTED} more"]
    if found:
        raise StudyError(f"cannot simulate {'; '.join(found)}")


def _unsupported(model: libsbml.Model) -> Iterator[str]:
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            formula = libsbml.formulaToL3String(rule.getMath()) or ""
            yield f"the algebraic rule {label(rule)} (0 = {formula[:60]})"
    for constraint in model.getListOfConstraints():
        yield f"the constraint {label(constraint)} (delete it, or write it as a stop)"
    for reaction in model.getListOfReactions():
        if reaction.getFast():
            yield f"the fast reaction {label(reaction)}"
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            yield f"the reaction {label(reaction)}, which has no kinetic law"
    for species in model.getListOfSpecies():
        if species.isSetSpatialSizeUnits():
            yield f"the spatialSizeUnits of the species {label(species)}"
