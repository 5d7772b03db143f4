"""Conditions on the parameters, without which a run would be less accurate than its model says.

A realisation checks each requirement at its start, and whenever an event sets a parameter.
"""

from collections.abc import Callable, Iterator
from decimal import ROUND_DOWN, Context
from functools import partial
from typing import NamedTuple

from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.species import Species
from thetasweep.models.expression.factors import joined
from thetasweep.models.expression.nodes import Call, Expression, Number
from thetasweep.models.process.movement import formula
from thetasweep.models.process.rounding import nearest

# v h / D. Two rates across an edge cannot give the velocity, the state of rest and the spread all
# exactly. Ours give the first two. The standard deviation is 4% too large at the ratio that is
# advised, and 15% at the highest, beyond which a site is wider than the layer at a wall.
ADVISED_PECLET, PECLET = 1.0, 2.0
HELD_ERROR = 0.05  # the share of a held count that rounding may change


class Requirement(NamedTuple):
    key: str
    violation: Expression  # in each site: 0, or the value at fault, which is above 0
    message: Callable[[float, str], str]  # from that value, and words for its place


def requirements(model: ModelDescription) -> list[Requirement]:
    return [r for s in model.species for r in (*of_drift(model, s), *_of_holds(s))]


def of_drift(
    model: ModelDescription, species: Species, advised: bool = False
) -> Iterator[Requirement]:
    most = ADVISED_PECLET if advised else PECLET
    axes = zip(species.drift, model.shape, strict=False)
    speeds = [Call("abs", (v,)) for v, sites in axes if sites > 1 and v != Number(0.0)]
    if model.lattice and speeds and species.diffusion != Number(0.0):
        violation = formula(
            "if(sites and D > 0 and v * spacing > most * D, v * spacing / D, 0)",
            sites=species.region or Number(1.0),
            D=species.diffusion,
            v=joined("max", speeds),
            spacing=Number(model.lattice.spacing),
            most=Number(most * (1 + 1e-9)),
        )
        message = partial(_too_coarse, model.lattice.spacing, most)
        yield Requirement(f"species.{species.name}.drift", violation, message)


def _too_coarse(spacing: float, most: float, ratio: float, place: str) -> str:
    finer = Context(3, ROUND_DOWN).create_decimal(spacing * most / ratio * (1 + 1e-10))
    return (
        f"v h / D is {ratio:.4g}{place}. Above {most:g}, the lattice spreads particles further "
        f"than D does; use a spacing of {float(finer):g} or less"
    )


def _of_holds(species: Species) -> Iterator[Requirement]:
    unheld = [] if species.region is None else [species.region]
    for index, hold in reversed(list(enumerate(species.hold))):
        if not (isinstance(hold.count, Number) and hold.count.value.is_integer()):
            violation = formula(
                "if(sites and abs(whole - count) > share * count + 1e-6, max(count, 0), 0)",
                sites=joined("and", [hold.where, *unheld]),
                whole=nearest(hold.count),
                count=hold.count,
                share=Number(HELD_ERROR),
            )
            yield Requirement(f"species.{species.name}.hold.{index}.count", violation, _not_whole)
        unheld.append(Call("not", (hold.where,)))


def _not_whole(count: float, place: str) -> str:
    return (
        f"is {count:.4g}{place}, but a site holds whole copies, and rounding would change it by "
        f"over {HELD_ERROR:.0%}. Write floor(amount + 0.5) if that is meant. To keep the mean, "
        "make and remove the copies by fast reactions with a `where`"
    )
