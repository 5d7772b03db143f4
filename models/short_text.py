"""Short text for the parts of a study, made from their fields. Long values are abbreviated."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, Field, fields, is_dataclass
from typing import Any

import numpy as np

from thetasweep.models.expression.nodes import Call, Name, Number

ITEMS = 8  # of a list or a table
CHARACTERS = 120  # of a text or an expression


def default_of(field: Field[Any]) -> Any:
    return field.default if field.default_factory is MISSING else field.default_factory()


def is_default(instance: Any, field: Field[Any]) -> bool:
    default, value = default_of(field), getattr(instance, field.name)
    return default is not MISSING and not isinstance(value, np.ndarray) and value == default


def settings(instance: Any) -> dict[str, Any]:
    """The fields that are not at their defaults. A reaction's sides are its equation."""
    given = (f.name for f in fields(instance) if f.repr and not is_default(instance, f))
    chosen = {name: getattr(instance, name) for name in given}
    if "reactants" in chosen:
        del chosen["reactants"]
        chosen.pop("products", None)
        chosen.pop("drawn", None)
        return {"equation": instance.equation, **chosen}
    return chosen


def brief(instance: Any) -> str:
    """A dataclass as the call that would make it."""
    parts = [
        literal(value) if not index and key in ("name", "equation") else f"{key}={literal(value)}"
        for index, (key, value) in enumerate(settings(instance).items())
    ]
    return f"{type(instance).__name__}({', '.join(parts)})"


def literal(value: Any) -> str:
    if isinstance(value, str | Name | Call):
        return repr(cut(str(value)))
    if isinstance(value, Number | float):
        return number(value)
    if isinstance(value, Mapping):
        pairs = list(value.items())
        return "{" + listed(pairs, lambda pair: f"{pair[0]!r}: {literal(pair[1])}") + "}"
    if isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim == 1):
        return f"[{listed(value, literal)}]"
    if isinstance(value, np.ndarray):
        return f"<array {' × '.join(map(str, value.shape))}>"
    if isinstance(value, np.generic):
        return literal(value.item())
    return repr(value) if is_dataclass(value) else cut(repr(value))


def number(value: Number | float) -> str:
    return str(value) if isinstance(value, Number) else repr(float(value)).removesuffix(".0")


def cut(text: str, most: int = CHARACTERS) -> str:
    return text if len(text) <= most else text[: most - 3] + "..."


def listed(items: Sequence[Any] | np.ndarray, show: Any = str, most: int = ITEMS) -> str:
    """All the items, or the first three and the last."""
    if len(items) <= most:
        return ", ".join(map(show, items))
    return ", ".join([*map(show, items[:3]), "...", show(items[-1])])


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1 and not thing.endswith('s'))}"
