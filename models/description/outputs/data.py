"""Observations that a model is weighed against: the table [data]."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import Annotated, Any

import numpy as np

from thetasweep.models import limits
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.outputs.base import Output
from thetasweep.models.description.series import Heading, Series, to_heading
from thetasweep.models.description.variables import Coordinate, Variable, axis
from thetasweep.models.errors import StudyError, under
from thetasweep.models.expression.functions import OBSERVATIONS
from thetasweep.models.expression.nodes import Call, Expression, Number
from thetasweep.models.parsing.convert import convert_fields, named, to_expression, whole
from thetasweep.models.parsing.dates import Origin, time_text
from thetasweep.models.parsing.fields import (
    FormulaLike,
    Given,
    MaybeText,
    Named,
    Whole,
    default,
    frozen,
)


def _to_distribution(value: Any) -> Call:
    expression = to_expression(value)
    if not (isinstance(expression, Call) and expression.function in OBSERVATIONS):
        kinds = (f"{name}({', '.join(arguments)})" for name, arguments in OBSERVATIONS.items())
        raise StudyError(f"must be one distribution: {', '.join(kinds)}")
    return expression


@frozen
class Data(Output, Series):
    """Each realisation is then a particle filter. `observe` gives each column's distribution."""

    table: Given[Mapping[str, np.ndarray], Any]
    observe: Annotated[Named[Call, FormulaLike], named(_to_distribution, to_heading)]
    time: Heading = "time"
    particles: Annotated[Whole, whole(1, limits.PARTICLES)] = default(1000)
    date_format: MaybeText = None  # these two are as in an InputTable
    missing: Given[None, float | Sequence[float]] = default(None)
    origin: Origin | None = field(default=None, init=False, repr=False)  # that of its study

    KEY = "data"
    VARIABLES = (
        Variable("log_likelihood", (), "float64", "logarithm of an unbiased likelihood"),
        *(
            Variable(name, ("time", *dims), "float64", meaning, initial=math.nan)
            for name, dims, meaning in (
                ("filtered_mean", ["species"], "mean copies, given the data so far"),
                ("filtered_observation", ["column"], "mean observation, given the data so far"),
                ("effective_particles", [], "effective number of particles"),
            )
        ),
    )

    def __post_init__(self) -> None:
        convert_fields(self)
        if not self.observe or self.time in self.observe:
            raise StudyError(
                'observe needs a column other than the time, as in { cases = "poisson(I)" }'
            )
        self._read_table(list(self.observe), keeps_gaps=True)
        for name, distribution in self.observe.items():
            with under("observe", name):
                self._check_values(self.table[name], distribution.function)

    def _check_values(self, values: np.ndarray, kind: str) -> None:
        """Refuse a value that no state could give."""
        bad, demand = (values < 0) | (values % 1 > 0), "whole numbers from 0 up"
        if kind == "lognormal":
            bad, demand = values <= 0, "numbers above 0"
        if kind != "normal" and bad.any():
            raise StudyError(
                f"{kind} gives {demand}, but the table has {values[bad.argmax()]:.12g} at "
                f"{self.time} = {time_text(self.table[self.time][bad.argmax()])}"
            )

    @property
    def _identity(self) -> tuple[Any, ...]:
        columns = (column.tobytes() for column in (self.times, *self.table.values()))
        return self.time, self.particles, *self.observe.items(), *columns

    def observed(self, times: np.ndarray) -> np.ndarray:
        """By recorded time and column. It is NaN where nothing was observed."""
        values = np.full((len(times), len(self.observe)), np.nan)
        values[np.searchsorted(times, self.times)] = np.transpose([*self.table.values()][1:])
        return values

    def coordinates(self, model: ModelDescription, times: np.ndarray) -> list[Coordinate]:
        observed = Coordinate("observed", ("time", "column"), self.observed(times), "the data")
        return [axis("column", list(self.observe), "column of the data", str), observed]

    def means(self) -> list[Expression]:
        """Of each column's distribution."""
        return [_mean(call.function, *call.arguments) for call in self.observe.values()]


def _mean(kind: str, a: Expression, b: Expression | None = None) -> Expression:
    if b is not None and kind == "lognormal":
        return Call("exp", (Call("add", (a, Call("mul", (Number(0.5), b, b)))),))
    return Call("mul", (a, b)) if b is not None and kind == "binomial" else a
