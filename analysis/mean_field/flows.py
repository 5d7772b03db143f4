"""The mean flow of a species whose hops read counts or the time."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from thetasweep.analysis.mean_field.closures import closure
from thetasweep.analysis.mean_field.jumps import soften, switches
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.evaluate import Gather
from thetasweep.models.expression.nodes import STEP_NAMES, Call, Expression, functions, names, walk
from thetasweep.models.process.movement import Hops, movements


class Flow:
    """One species' flow. A jump in a rate that reads counts is replaced by a steep ramp.

    Where sites fill up, counts stay right at such a jump, which would stall the solver.
    """

    def __init__(self, model: ModelDescription, name: str, clock: Collection[str]) -> None:
        law, species = movements(model)[name].law, set(model.species_names)
        if tested := tested_for_equality(model, law):
            raise StudyError(
                f"the hop of {name} tests {tested} with == or !=, but in the mean field it is "
                f"not a whole number: for exclusion, write max(1 - to({tested}), 0)"
            )
        found = list(switches(law, clock))
        unknown = {*species, *(set(STEP_NAMES) - model.own_names)}
        local = [s for s in found if functions(s).isdisjoint(("to", "neighbours"))]
        self.timed = [switch for switch in local if names(switch).isdisjoint(unknown)]
        soft = [switch for switch in found if names(switch) & species]
        self.hops = Hops(model, name, soften(law, soft, species))
        self.saw_invalid_rate = False  # whether a rate has been negative, or not a number

    def prepare(
        self, variables: Mapping[str, int], constants: Mapping[str, np.ndarray], gather: Gather
    ) -> None:
        self._parts = {p: closure(p, variables, constants, gather) for p, _ in self.hops.parts}

    def slope(self, values: Sequence[Any], counts: np.ndarray) -> np.ndarray:
        """The change in each flat site."""
        ends = self.hops.edges.ends
        copies = counts.ravel()[ends]
        rates = self.hops.rates(lambda part: self._parts[part](values))
        fluxes = np.where(copies > 0, copies * rates, 0.0)
        if not (fluxes.min(initial=0) >= 0 and fluxes.sum() < math.inf):
            self.saw_invalid_rate |= bool((~np.isfinite(fluxes) | (fluxes < -1e-9)).any())
            fluxes = np.fmax(fluxes, 0)
        return np.bincount(ends.ravel(), (fluxes[::-1] - fluxes).ravel(), counts.size)


def tested_for_equality(model: ModelDescription, expression: Expression) -> str:
    """A species that changes continuously and that an expression tests with == or !=, if any."""
    continuous = {*movements(model), *(name for r in model.reactions for name in r.change)}
    tests = (n for n in walk(expression) if isinstance(n, Call) and n.function in ("eq", "ne"))
    return next((min(read) for test in tests if (read := continuous & names(test))), "")
