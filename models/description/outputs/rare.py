"""A target that is too rare to wait for: the table [rare]."""

import math
from typing import Annotated

import numpy as np

from thetasweep.models.description.condition import Condition, ConditionLike, to_condition
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.outputs.base import Output
from thetasweep.models.description.variables import Coordinate, Variable, axis
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import Call, Expression, Number
from thetasweep.models.parsing.fields import Given, MaybeFormula, default, frozen

WINDOWS = 16  # equal parts of a run
FIRST_LATE = 6  # the flux is measured from this window on


@frozen
class Rare(Output):
    """Each realisation is then a replica: a population of weighted copies of the process."""

    target: Annotated[Given[Condition, ConditionLike], to_condition]
    # It grows towards the target. If it differs between sites, its greatest value counts.
    progress: MaybeFormula = default(None)

    KEY = "rare"
    VARIABLES = (
        Variable("rare_probability", ("time",), "float64", "chance that the target was reached"),
        Variable("rare_flux", (), "float64", "chance in unit time of reaching it, late in the run"),
        Variable("rare_arrivals", ("rare_window",), "float64", "chance of reaching it in a window"),
        Variable("rare_wait", (), "float64", "sum of the times of arrival, each times its chance"),
        Variable("rare_stopped", (), "float64", "chance that a stop came first"),
        Variable("rare_apart", (), "float64", "share that kept to one side of the median progress"),
    )

    def coordinates(self, model: ModelDescription, times: np.ndarray) -> list[Coordinate]:
        ends = [times[-1] * (number + 1) / WINDOWS for number in range(WINDOWS)]
        return [axis("rare_window", ends, "time at which the window ends")]

    def progress_in(self, model: ModelDescription) -> Expression:
        """The one that was given, or else how near the target's comparison is to being true."""
        if self.progress is not None:
            return self.progress
        match model.expand(self.target.when):
            case Call("gt" | "ge", (high, low)) | Call("lt" | "le", (low, high)):
                gap = Call("sub", (high, low))
            case Call("eq", sides):
                gap = Call("neg", (Call("abs", (Call("sub", sides),)),))
            case _:
                raise StudyError(
                    "the target is not one comparison, so give a `progress`: a number that grows "
                    "on the way to it"
                )
        where = self.target.where
        return gap if where is None else Call("if", (where, gap, Number(-math.inf)))
