"""A study as the text of a study file: its stored form, less the defaults, laid out to be read."""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass, replace
from typing import Any

import tomlkit
from tomlkit.container import Container
from tomlkit.items import AoT, Array, Item, Trivia

from thetasweep.models import limits
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.errors import StudyError, warn
from thetasweep.models.forms.stored import study_to_dict
from thetasweep.models.parsing.arrays import to_array
from thetasweep.models.parsing.ranges import to_numbers
from thetasweep.models.short_text import default_of, is_default

_WIDTH = 100
_LISTED = 200  # the values in an array that is written as lists; a larger one stays encoded
_KEYS = {"start": "from", "stops": "stop"}  # fields with another name in a file


def study_to_toml(study: StudyDescription) -> str:
    document = study_to_dict(study, samples=True)
    _drop_defaults(document, study.model)
    _drop_defaults(document, study)
    _drop_implied(document, study)
    _shorten(document)
    _fill(toml := tomlkit.document(), document, is_top=True)
    text = toml.as_string().lstrip()
    if len(text.encode(errors="replace")) > limits.FILE_BYTES:
        warn(
            f"this TOML loads as text, but is over a study file's limit of {limits.FILE_BYTES:,} "
            "bytes; keep large arrays in .npy files, and samples in a CSV file"
        )
    return text


def _drop_defaults(stored: Any, value: Any) -> None:
    """Delete from a part of the stored form the fields that `value` has at their defaults."""
    if is_dataclass(value) and isinstance(stored, dict):
        for field in fields(value):
            key = field.name if field.name in stored else _KEYS.get(field.name)
            if key in stored and is_default(value, field):
                del stored[key]
            elif key in stored:
                _drop_defaults(stored[key], getattr(value, field.name))
    elif isinstance(value, tuple | Mapping) and isinstance(stored, list | dict):
        for pair in zip(_entries(stored), _entries(value), strict=False):
            _drop_defaults(*pair)


def _entries(container: Any) -> Any:
    return container.values() if isinstance(container, Mapping) else container


def _drop_implied(document: dict[str, Any], study: StudyDescription) -> None:
    """Leave out what loading fills in, such as the list of all species."""
    record = study.record

    def drop(table: Any, part: Any, same: Callable[[Any], bool]) -> None:
        for field in fields(part) if is_dataclass(part) and isinstance(table, dict) else ():
            if field.name in table and (default := default_of(field)) is not MISSING:
                with contextlib.suppress(StudyError):
                    if same(replace(part, **{field.name: default})):
                        del table[field.name]

    lattice, table = study.model.lattice, document.setdefault("record", {"counts": True})
    drop(document.get("lattice"), lattice, lambda other: other == lattice)
    if record.species == study.model.species_names:
        table.pop("species", None)
    for key in table:

        def same(output: Any, key: str = key) -> bool:
            return replace(record, **{key: output}).resolved(study.model, study.run.times) == record

        drop(table[key], getattr(record, key, None), same)
    # Unlike a Record, a file keeps counts if it asks for nothing else.
    if table.keys() <= {"species", "counts"} and table.setdefault("counts", False) is True:
        del table["counts"]
    if not table or record.population:
        del document["record"]


def _shorten(document: dict[str, Any]) -> None:
    """Use the short spellings of a study file."""
    document["species"] = {n: _only(s, "initial") for n, s in document["species"].items()}
    if not document["species"]:
        del document["species"]
    reactions = document.get("reactions", [])
    short = {
        r["equation"]: _only({key: r[key] for key in r if key != "equation"}, "rate")
        for r in reactions
    }
    if len(short) == len(reactions) > 0 and all(_fits(*pair) for pair in short.items()):
        document["reactions"] = short
    run, sweep, record = (document.get(key, {}) for key in ("run", "sweep", "record"))
    run["times"] = _range(run["times"])
    if document.get("graph", {}).get("directed") is False:
        del document["graph"]["directed"]
    if [stop["name"] for stop in run.get("stop", ())] == ["stop"]:
        run["stop"] = _only({k: v for k, v in run["stop"][0].items() if k != "name"}, "when")
    if rare := document.get("rare"):
        rare["target"] = _only(rare["target"], "when")
    sweep.update({key: _range(values) for key, values in sweep.items()})
    for key, value in record.items():
        if key == "first_time":
            record[key] = {name: _only(condition, "when") for name, condition in value.items()}
        elif value == {}:
            record[key] = True
        elif isinstance(value, dict) and "times" in value:
            value["times"] = _range(value["times"])


def _only(table: dict[str, Any], key: str) -> Any:
    """`table[key]` if that is the table's only key, and otherwise the table."""
    return table[key] if table.keys() == {key} and not isinstance(table[key], dict) else table


def _range(values: Any) -> Any:
    """Evenly spaced numbers as a range, if it gives the very same ones."""
    if not isinstance(values, list):
        return values
    values = [float(value) if isinstance(value, str) else value for value in values]  # "inf"
    if len(values) < 6 or not all(map(math.isfinite, values)):
        return values
    first, last, points = values[0], values[-1], len(values)
    step = float(f"{(last - first) / (points - 1):.12g}")
    ends = {"from": first, "to": last, "points": points}
    stepped = {"start": first, "stop": last, "step": int(step) if step.is_integer() else step}
    for table in (stepped, ends, ends | {"scale": "log"}):
        with contextlib.suppress(StudyError):
            if list(to_numbers(table, points)) == values:
                return table
    return values


def _fill(container: Container, table: dict[str, Any], is_top: bool) -> None:
    """Plain keys, then tables. Order has a meaning only among the user's own names."""
    container.parsing(True)  # or tomlkit seeks a place for each key, which takes quadratic time
    nested = [key for key, value in table.items() if _needs_header(key, value, is_top)]
    if not is_top and list(table)[len(table) - len(nested) :] != nested:
        nested = []
    for key in sorted(table, key=set(nested).__contains__):
        container.append(key, _sections(table[key]) if key in nested else _wrapped(key, table[key]))


def _sections(value: Any) -> Any:
    if isinstance(value, list):
        return AoT([_sections(table) for table in value], parsed=True)
    section = tomlkit.table(is_super_table=False)
    section.trivia.indent = "\n"
    _fill(section.value, value, is_top=False)
    return section


def _needs_header(key: str, value: Any, is_top: bool) -> bool:
    items = value if isinstance(value, list) else [value]
    tables = bool(items) and all(isinstance(i, dict) and not _is_array(i) for i in items)
    return tables and (is_top or not _fits(key, value))


def _fits(key: str, value: Any) -> bool:
    return len(f"{tomlkit.key(key).as_string()} = {_inline(value).as_string()}") <= _WIDTH


def _wrapped(key: str, value: Any) -> Item:
    """A long list goes over several lines."""
    value = _listed(value)
    if not isinstance(value, list) or _fits(key, value):
        return _inline(value)
    parts, column = list[Item](), _WIDTH
    for item in map(_inline, value):
        width = len(item.as_string()) + 2
        space, column = (" ", column + width) if column + width <= _WIDTH else ("\n    ", 3 + width)
        parts += [tomlkit.ws(space), item, tomlkit.ws(",")]
    return Array([*parts, tomlkit.ws("\n")], Trivia())


def _is_array(value: Any) -> bool:
    table = value if isinstance(value, dict) else {}
    return isinstance(table.get("shape"), list) and isinstance(table.get("base64"), str)


def _listed(value: Any) -> Any:
    small = _is_array(value) and value["shape"] and 0 < math.prod(value["shape"]) <= _LISTED
    return to_array(value).tolist() if small else value


def _inline(value: Any) -> Item:
    value = _listed(value)
    if isinstance(value, list):
        return Array([p for item in value for p in (tomlkit.ws(", "), _inline(item))][1:], Trivia())
    if not isinstance(value, dict):
        return tomlkit.item(value)
    table, space = tomlkit.inline_table(), tomlkit.ws(" " * bool(value))
    table.value.parsing(True)
    for key, item in [(None, space), *((k, _inline(v)) for k, v in value.items()), (None, space)]:
        table.append(key, item)
    return table
