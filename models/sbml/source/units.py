"""How many copies the file's amounts stand for."""

import libsbml

from thetasweep.models.errors import StudyError

AVOGADRO = 6.02214076e23

# The values of sbml_units, in copies.
SUBSTANCE_UNITS = {
    "counts": 1.0,
    "mol": AVOGADRO,
    "mmol": AVOGADRO * 1e-3,
    "umol": AVOGADRO * 1e-6,
    "nmol": AVOGADRO * 1e-9,
    "pmol": AVOGADRO * 1e-12,
    "fmol": AVOGADRO * 1e-15,
}
SET_UNITS = (
    'set sbml_units = "counts" if its numbers are copies, or name their unit, as in '
    'sbml_units = "nmol"'
)

# SBML's base units as a dimension, its power, and a size in copies or in decimetres.
_BASES = {
    "mole": ("substance", 1, AVOGADRO),
    "item": ("substance", 1, 1.0),
    "avogadro": ("substance", 1, AVOGADRO),
    "litre": ("length", 3, 1.0),
    "metre": ("length", 1, 10.0),
    "dimensionless": ("", 0, 1.0),
}
_LEVEL_2_DEFAULTS = {"substance": "mole", "volume": "litre"}


def stated_copies(units: str) -> float:
    """The copies in one of the unit that sbml_units names."""
    name = units.strip().replace("µ", "u").replace("μ", "u") if isinstance(units, str) else ""
    if name not in SUBSTANCE_UNITS:
        choices = ", ".join(f'"{choice}"' for choice in SUBSTANCE_UNITS)
        raise StudyError(f"sbml_units must be one of {choices}, not {units!r}")
    return SUBSTANCE_UNITS[name]


def declared_copies(model: libsbml.Model, unit: str) -> float | None:
    """The copies in one of a unit of substance; None if the file does not say."""
    powers, size = _measure(model, unit) if unit else ({}, 1.0)
    if powers == {"substance": 1}:
        return size
    if not powers and size == 1:
        return None
    raise StudyError(f"the unit '{unit}' cannot be turned into copies: {SET_UNITS}")


def substance_unit(model: libsbml.Model, species: libsbml.Species) -> str:
    default = "substance" if model.getLevel() == 2 else model.getSubstanceUnits()
    return str(species.getSubstanceUnits() or default)


def litres(model: libsbml.Model, compartment: libsbml.Compartment) -> float | None:
    """The litres in one unit of a compartment's size; None if it is not a volume."""
    if compartment.getSpatialDimensionsAsDouble() in (0, 1, 2):
        return None
    default = "volume" if model.getLevel() == 2 else model.getVolumeUnits()
    powers, size = _measure(model, compartment.getUnits() or default or "litre")
    return size if powers in ({"length": 3}, {}) else None


def _measure(model: libsbml.Model, unit: str) -> tuple[dict[str, float], float]:
    """A unit's power of each dimension, and its size."""
    definition = model.getUnitDefinition(unit)
    parts = [(_LEVEL_2_DEFAULTS.get(unit, unit), 1.0, 0, 1.0)] if definition is None else []
    for part in () if definition is None else definition.getListOfUnits():
        kind = libsbml.UnitKind_toString(part.getKind())
        parts.append((kind, part.getMultiplier(), part.getScale(), part.getExponentAsDouble()))
    powers: dict[str, float] = {}
    size = 1.0
    for kind, multiplier, scale, exponent in parts:
        dimension, power, base = _BASES.get(kind, (kind, 1, 1.0))
        if not (1e-30 <= multiplier <= 1e30 and abs(scale) <= 30 and abs(exponent) <= 3):
            raise StudyError(f"the unit '{unit}' has an impossible multiplier, scale or exponent")
        powers[dimension] = powers.get(dimension, 0) + power * exponent
        size *= (base * multiplier * 10.0**scale) ** exponent
    return {dimension: power for dimension, power in powers.items() if power}, size
