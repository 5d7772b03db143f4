"""How an amount becomes a count.

It is rounded up or down at random, which keeps its mean. Only a hold, a `total` and a well-mixed
`initial` go to the nearest count.
"""

import numpy as np

from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.species import Species
from thetasweep.models.expression.evaluate import round_half_up
from thetasweep.models.expression.nodes import Call, Expression, Number

# What arithmetic may leave on a whole number, as in 0.1 * 30.
ABSOLUTE_ERROR, RELATIVE_ERROR = 1e-9, 1e-12


def is_fraction(amount: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        off = abs(amount - round_half_up(amount))
    return (amount > 0) & (off > ABSOLUTE_ERROR + RELATIVE_ERROR * amount)


def nearest(amount: Expression) -> Expression:
    """The expression for the nearest whole number. Halves go up."""
    return Call("floor", (Call("add", (amount, Number(0.5))),))


def has_remainder(model: ModelDescription, species: Species) -> bool:
    """Whether it is a fixed SBML species, whose fraction of a copy is held in a parameter."""
    return f"{species.name}.remainder" in model.parameters


def initial_of(model: ModelDescription, species: Species) -> Expression | None:
    """The amount that each site starts from."""
    if species.initial is None or (model.shape and not has_remainder(model, species)):
        return species.initial
    return nearest(species.initial)
