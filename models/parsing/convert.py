"""Converters from what people type to the types that the dataclasses hold, or a StudyError."""

import dataclasses
import functools
import math
import numbers
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from decimal import Decimal
from typing import Annotated, Any, NoReturn, TypeVar, get_origin, get_type_hints

import numpy as np

from thetasweep.models.errors import StudyError, shown, under, unknown
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.functions import ARITY, DRAWS, FOLDS, SPATIAL
from thetasweep.models.expression.nodes import (
    Call,
    Expression,
    Name,
    NodeTest,
    Number,
    SiteArray,
    check_size,
    functions,
    names,
    substitute,
)
from thetasweep.models.expression.parser import parse_expression
from thetasweep.models.names import to_name
from thetasweep.models.parsing.arrays import is_array_file, to_site_array

T = TypeVar("T")
Convert = Callable[[Any], T]


class FrozenDict(dict[str, T]):
    """A dict that cannot change once it has been checked."""

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError("a study cannot be changed: use dataclasses.replace, or load it again")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[type, tuple[dict[str, T]]]:
        return type(self), (dict(self),)


@functools.cache
def converters(cls: type) -> dict[str, Convert[Any]]:
    """Those of a dataclass's fields, each of which is declared as `Annotated[type, converter]`."""
    hints = get_type_hints(cls, include_extras=True).items()
    return {name: hint.__metadata__[-1] for name, hint in hints if get_origin(hint) is Annotated}


def convert_fields(instance: object, **others: Convert[Any]) -> None:
    """Convert fields of a frozen dataclass in place: those that declare how, and then `others`."""
    cls: type = type(instance)
    for field, convert in (converters(cls) | others).items():
        with under(field):
            object.__setattr__(instance, field, convert(getattr(instance, field)))


def set_fields(instance: object, **fields: object) -> None:
    """Set fields of a frozen dataclass."""
    for field, value in fields.items():
        object.__setattr__(instance, field, value)


def to_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        check_size(value)
        return _checked(value)
    if isinstance(value, str) and not is_array_file(value):
        return parse_expression(value)
    if isinstance(value, Mapping) and "expression" in value:
        table = to_table(value, ("expression", "arrays"))
        with under("arrays"):
            arrays = named(lambda a: SiteArray(to_site_array(a)))(table.get("arrays", {}))
        return substitute(parse_expression(to_text(table["expression"])), arrays)
    if isinstance(value, str | os.PathLike | Mapping | list | tuple) or np.ndim(value) > 0:
        return SiteArray(to_site_array(value))
    return Number(_real(value, "a number or an expression in quotes"))


def _checked(node: object) -> Expression:
    """A tree that was built by hand, in the form that the parser would give it."""
    match node:
        case Number(value) if math.isnan(value):
            return Call("div", (Number(0.0), Number(0.0)))
        case Number() | SiteArray() | NodeTest():
            return node
        case Name(name):
            return Name(to_name(name))
        case Call(function, (only,)) if function in ("add", "mul", "min", "max"):
            return _checked(only)
        case Call(function, arguments) if function in ARITY:
            extra = len(arguments) - ARITY[function]
            if extra == 0 or (extra > 0 and function in FOLDS):
                return Call(function, tuple(map(_checked, arguments)))
    raise StudyError(f"{shown(node)} is not a valid expression")


def _real(value: Any, wanted: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        raise StudyError(f"expected {wanted}, not {shown(value)}")
    try:
        number = float(value)
    except OverflowError:
        raise StudyError("the number is too large") from None
    if math.isnan(number):
        raise StudyError("the value is not a number (NaN)")
    return number + 0.0


def to_float(value: Any) -> float:
    """A number, which may be infinite, or an expression that reads no parameter."""
    if not isinstance(value, str | Number):
        return _real(value, "a number")
    expression = value if isinstance(value, Number) else parse_expression(value)
    if names(expression) - {"pi"} or functions(expression) & {"sum", *DRAWS, *SPATIAL}:
        raise StudyError(
            f"expected a number, not {shown(value)}; here, only a study file or dict can read "
            "parameters"
        )
    return _real(evaluate(expression, {}), "a number")


def to_share(value: Any) -> float:
    """A number, or a percentage such as "2%"."""
    if isinstance(value, str) and value.rstrip().endswith("%"):
        return to_float(value.rstrip()[:-1]) / 100
    return to_float(value)


def to_time(value: Any) -> float:
    time = to_float(value)
    if not 0 <= time < math.inf:
        raise StudyError(f"a time must be finite and not negative, and this is {time:g}")
    return time


def whole(low: int, high: int) -> Convert[int]:
    """A converter to whole numbers in a range. It accepts `1e4`, and rounding error."""

    def convert(value: Any) -> int:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            number = to_float(value)
            if math.isinf(number) or abs(number - round(number)) > 8 * math.ulp(number):
                raise StudyError(f"expected a whole number, not {number!r}")
            value = round(number)
        if not low <= int(value) <= high:
            raise StudyError(f"must be from {low:,} to {high:,}, and is {shown(int(value))}")
        return int(value)

    return convert


def to_bool(value: Any) -> bool:
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return value.strip().lower() == "true"
    if not isinstance(value, bool | np.bool_):
        raise StudyError(f"expected true or false, not {shown(value)}")
    return bool(value)


def to_text(value: Any) -> str:
    if not isinstance(value, str):
        raise StudyError(f"expected text in quotes, not {shown(value)}")
    return str(value)


def one_of(*choices: str) -> Convert[str]:
    def convert(value: Any) -> str:
        word = to_text(value).strip().lower()
        if word not in choices:
            raise unknown("choice", value, choices)
        return word

    return convert


def optional(convert: Convert[T]) -> Convert[T | None]:
    return lambda value: None if value is None else convert(value)


def such_that(convert: Convert[T], holds: Callable[[T], object], fault: str) -> Convert[T]:
    """A converter that refuses some results. The message may quote one, as with `{:g}`."""

    def convert_and_check(value: Any) -> T:
        if not holds(result := convert(value)):
            raise StudyError(fault.format(result))
        return result

    return convert_and_check


def not_empty(convert: Convert[T]) -> Convert[T]:
    return such_that(convert, bool, "the list is empty")


def to_list(value: Any) -> list[Any]:
    """The items of a list, where one item may stand for a list of one."""
    if isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        return [value]
    if isinstance(value, np.ndarray):
        value = np.atleast_1d(value)
        return list(value if value.dtype.kind == "M" else value.tolist())
    return list(value)


def each(convert: Convert[T]) -> Convert[tuple[T, ...]]:
    """A converter of a list, which applies `convert` to each item."""

    def convert_all(value: Any) -> tuple[T, ...]:
        items, converted = to_list(value), []
        try:
            for item in items:
                converted.append(convert(item))
        except StudyError:
            with under(*([len(converted)] if len(items) > 1 else [])):
                raise
        return tuple(converted)

    return convert_all


def distinct(values: Iterable[T]) -> tuple[T, ...]:
    seen: dict[T, None] = {}
    for value in values:
        if value in seen:
            raise StudyError(f"{shown(value)} is there twice")
        seen[value] = None
    return tuple(seen)


def to_names(value: Any) -> tuple[str, ...]:
    return distinct(each(to_name)(value))


def to_table(
    value: Any, keys: Collection[str] | None = None, spellings: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """A copy of a table that has only the given keys. `spellings` maps other ones onto them."""
    if not isinstance(value, Mapping):
        wanted = f" with the keys {', '.join(keys)}" if keys else ""
        raise StudyError(f"expected a table{wanted}, not {shown(value)}")
    table = {}
    for written, item in value.items():
        key = (spellings or {}).get(to_text(written), written)
        if keys is not None and key not in keys:
            raise unknown("key", written, keys)
        if key in table:
            raise StudyError(f"{key!r} is given twice, in two spellings")
        table[key] = item
    return table


def named(convert: Convert[T], name: Convert[str] = to_name) -> Convert[FrozenDict[T]]:
    """A converter of a table whose keys are the user's own names."""

    def convert_all(value: Any) -> FrozenDict[T]:
        table, converted = to_table(value), {}
        for key, item in zip(distinct(map(name, table)), table.values(), strict=True):
            with under(key):
                converted[key] = convert(item)
        return FrozenDict(converted)

    return convert_all


def field_names(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.init]


def instance_of(cls: type[T], spellings: Mapping[str, str] | None = None) -> Convert[T]:
    """A converter to a dataclass, from an instance or from a table of its fields."""

    def convert(value: Any) -> T:
        if isinstance(value, cls):
            return value
        table = to_table(value, field_names(cls), spellings)
        for field in dataclasses.fields(cls):  # type: ignore[arg-type]
            required = field.default is field.default_factory is dataclasses.MISSING
            if required and field.init and field.name not in table:
                raise StudyError(f"the key {field.name!r} is missing")
        return cls(**table)

    return convert
