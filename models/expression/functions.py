"""The operators and functions of the expression language, each declared once.

The parser, NumPy's evaluation, the kernels' opcodes and both kinds of interval arithmetic follow
from this table.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any

import numpy as np


class Rule(IntEnum):
    """How to bound a function while its arguments range over intervals."""

    NONE = auto()  # an attempt to bound it is an error
    MONOTONIC = auto()  # in each argument, while the other is fixed
    FROM_ZERO = auto()  # rising, and NaN below 0
    VALLEY = auto()  # least at 0, and monotonic on each side
    SINE = auto()
    COSINE = auto()
    QUOTIENT = auto()
    REMAINDER = auto()
    POWER = auto()
    # These three give 1 or 0.
    ORDER = auto()
    EQUALITY = auto()
    LOGIC = auto()


@dataclass(frozen=True)
class Function:
    arity: int
    numpy: Callable[..., Any]
    rule: Rule
    c_name: str = ""  # in C's maths library. Kernels spell out the ones that have none.
    folds: bool = False  # takes more arguments, from the left, so a long sum is a shallow tree
    jumps: bool = False  # is not continuous, which the mean field must know


FUNCTIONS = {
    "add": Function(2, np.add, Rule.MONOTONIC, folds=True),
    "sub": Function(2, np.subtract, Rule.MONOTONIC),
    "mul": Function(2, np.multiply, Rule.MONOTONIC, folds=True),
    "div": Function(2, np.divide, Rule.QUOTIENT),
    "mod": Function(2, np.mod, Rule.REMAINDER, jumps=True),  # has its divisor's sign, as in Python
    "pow": Function(2, np.power, Rule.POWER, "pow"),
    "neg": Function(1, np.negative, Rule.MONOTONIC),
    "and": Function(2, np.logical_and, Rule.LOGIC, folds=True, jumps=True),
    "or": Function(2, np.logical_or, Rule.LOGIC, folds=True, jumps=True),
    "not": Function(1, np.logical_not, Rule.LOGIC, jumps=True),
    "lt": Function(2, np.less, Rule.ORDER, jumps=True),
    "le": Function(2, np.less_equal, Rule.ORDER, jumps=True),
    "gt": Function(2, np.greater, Rule.ORDER, jumps=True),
    "ge": Function(2, np.greater_equal, Rule.ORDER, jumps=True),
    "eq": Function(2, np.equal, Rule.EQUALITY, jumps=True),
    "ne": Function(2, np.not_equal, Rule.EQUALITY, jumps=True),
    "min": Function(2, np.minimum, Rule.MONOTONIC, folds=True),
    "max": Function(2, np.maximum, Rule.MONOTONIC, folds=True),
    "exp": Function(1, np.exp, Rule.MONOTONIC, "exp"),
    "log": Function(1, np.log, Rule.FROM_ZERO, "log"),
    "log10": Function(1, np.log10, Rule.FROM_ZERO, "log10"),
    "sqrt": Function(1, np.sqrt, Rule.FROM_ZERO, "sqrt"),
    "sin": Function(1, np.sin, Rule.SINE, "sin"),
    "cos": Function(1, np.cos, Rule.COSINE, "cos"),
    "tanh": Function(1, np.tanh, Rule.MONOTONIC, "tanh"),
    "abs": Function(1, np.abs, Rule.VALLEY, "fabs"),
    "floor": Function(1, np.floor, Rule.MONOTONIC, "floor", jumps=True),
    "ceil": Function(1, np.ceil, Rule.MONOTONIC, "ceil", jumps=True),
}
FOLDS = tuple(name for name, f in FUNCTIONS.items() if f.folds)
COMPARISONS = tuple(name for name, f in FUNCTIONS.items() if f.rule in (Rule.ORDER, Rule.EQUALITY))
# Random draws, with their arguments.
DRAWS = {
    "poisson": ("mean",),
    "binomial": ("trials", "probability"),
    "uniform": ("low", "high"),
    "normal": ("mean", "sd"),
    "lognormal": ("mean of the log", "sd of the log"),
    "exponential": ("mean",),
    "gamma": ("shape", "scale"),
    "geometric": ("mean",),  # on 0, 1, 2, ...
}
# The distributions that [data] may observe. Their arguments may read `increase` of an expression.
OBSERVATIONS = {
    **{name: DRAWS[name] for name in ("poisson", "binomial", "normal", "lognormal")},
    "negative_binomial": ("mean", "size"),
}
# Two more: `if` is (condition, then, otherwise), and `sum` adds its argument over the lattice.
# These have a meaning only in space: a term added over the sites with an edge to this one, a term
# at the far end of a hop, and a surface's area in this site.
SPATIAL = ("neighbours", "to", "area")
# How many arguments each function takes; a fold may take more.
ARITY = {
    **{name: function.arity for name, function in FUNCTIONS.items()},
    **dict.fromkeys(("sum", "increase", *SPATIAL), 1),
    **{draw: len(arguments) for draw, arguments in (DRAWS | OBSERVATIONS).items()},
    "if": 3,
}
