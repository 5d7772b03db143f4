"""Declaring dataclass fields that accept what people type, and hold it as one precise type."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import (
    TYPE_CHECKING,
    Annotated,
    Any,
    Generic,
    SupportsFloat,
    TypeVar,
    dataclass_transform,
)

import numpy as np

from thetasweep.models.expression.nodes import Expression
from thetasweep.models.parsing.convert import (
    FrozenDict,
    convert_fields,
    named,
    optional,
    to_bool,
    to_expression,
    to_names,
    to_text,
)
from thetasweep.models.short_text import brief

Held = TypeVar("Held")
Also = TypeVar("Also")
Class = TypeVar("Class", bound=type)


class Given(Generic[Held, Also]):
    """A field that reads as `Held`, and may be given as `Also` too, which is converted.

    Type checkers take it for a descriptor. There is none when the code runs.
    """

    if TYPE_CHECKING:

        def __get__(self, instance: object, owner: type | None = None) -> Held: ...
        def __set__(self, instance: object, value: Held | Also) -> None: ...


class ByIdentity:
    """Equal if their `_identity` is. For classes that hold arrays, which == cannot compare."""

    @property
    def _identity(self) -> Hashable:
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen(cls: Class) -> Class:
    """A frozen dataclass. In a plain one, mypy would overlook a `Given` that has no default.

    It converts the fields that are `Annotated` with a converter. If it has a `__post_init__`, that
    must call `convert_fields`.
    """
    if not hasattr(cls, "__post_init__"):
        cls.__post_init__ = convert_fields  # type: ignore[attr-defined]
    dataclass(frozen=True, repr=False, eq=not issubclass(cls, ByIdentity))(cls)
    if "__repr__" not in vars(cls):
        cls.__repr__ = brief  # type: ignore[method-assign, assignment]
    return cls


def frozen_subclass(cls: Class) -> Class:
    """`frozen`, hidden from mypy, which would lose the types of the inherited `Given` fields."""
    return frozen(cls)


def default(value: Any) -> Any:
    """The default of a `Given` field."""
    return field(default_factory=value.copy) if isinstance(value, dict) else field(default=value)


IF_SET = {"stored": "if set"}  # marks a field that the stored form leaves out at its default


def if_set(value: Any) -> Any:
    """The default of a field that old stores lack. One whose default is None needs no mark."""
    return field(default=FrozenDict() if value == {} else value, metadata=IF_SET)


Table = Mapping[str, Any]
NumberLike = SupportsFloat | str  # text is an expression
NumbersLike = NumberLike | Iterable[NumberLike] | Table  # one, several, or a range
FormulaLike = Expression | NumberLike | Sequence[Any] | np.ndarray | os.PathLike[str] | Table

Real = Given[float, NumberLike]
MaybeReal = Given[float | None, NumberLike]
Whole = Given[int, NumberLike]
MaybeWhole = Given[int | None, NumberLike]
Wholes = Given[tuple[int, ...], NumberLike | Iterable[NumberLike]]
Named = Given[Mapping[str, Held], Mapping[str, Held | Also]]  # by the user's own names
Several = Given[tuple[Held, ...], Held | Table | Iterable[Held | Table]]  # of a dataclass
# These bring their own converters.
Bool = Annotated[bool, to_bool]
MaybeText = Annotated[str | None, optional(to_text)]
Names = Annotated[Given[tuple[str, ...], Iterable[str]], to_names]
Formula = Annotated[Given[Expression, FormulaLike], to_expression]
MaybeFormula = Annotated[Given[Expression | None, FormulaLike], optional(to_expression)]
Formulas = Annotated[Named[Expression, FormulaLike], named(to_expression)]
