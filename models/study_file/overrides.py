"""A study's tables as they were written, brought to one spelling, and overrides of them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from thetasweep.models.description.reaction import REACTION_KEYS
from thetasweep.models.description.sweep import sweep_key
from thetasweep.models.errors import StudyError, shown, suggestion, under
from thetasweep.models.names import normalise
from thetasweep.models.parsing.arrays import is_array_file
from thetasweep.models.parsing.convert import to_list, to_text
from thetasweep.models.parsing.equation import Equation, parse_equation
from thetasweep.models.parsing.formats import is_text
from thetasweep.models.parsing.ranges import is_range
from thetasweep.models.parsing.short_form import is_short, reaction_table, written_out
from thetasweep.models.parsing.toml_text import parse_toml

Overrides = Mapping[str, object] | Sequence[str]

_DEPTH = 16
_SPELLINGS = {
    "run": {"realizations": "realisations", "stops": "stop", "Θ": "theta"},
    "sweep": {"Θ": "theta", "samples": "sample"},
}
# Setting one of these drops what it replaces.
_RIVALS = {
    ("species", "initial"): ("total", "where"),
    ("species", "total"): ("initial",),
    ("species", "hop"): ("diffusion", "drift"),
    ("species", "diffusion"): ("hop",),
    ("species", "drift"): ("hop",),
    ("reactions", "rate"): ("propensity",),
    ("reactions", "propensity"): ("rate",),
    ("events", "at"): ("when", "rate"),
    ("events", "when"): ("at", "rate"),
    ("events", "rate"): ("at", "when"),
}


def tidy(document: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A copy with one spelling of each key, and with its files' paths made absolute."""
    document = _copy(document, folder, 0)
    if isinstance(document.get("title"), Path):
        document["title"] = document["title"].name
    for section in ("parameters", "vary", "sweep"):
        if isinstance(document.get(section), dict):
            with under(section):
                document[section] = _flatten(document[section], section)
    for section in _SPELLINGS:
        if isinstance(table := document.get(section), dict):
            with under(section):
                document[section] = _table(
                    [(_spelt(document, section, k), table[k]) for k in table]
                )
    _write_out_reactions(document)
    if not is_text(document.get("sbml"), folder):
        _anchor(document, "sbml", folder)
    if isinstance(inputs := document.get("inputs"), dict):
        for given in inputs.values():
            _anchor(given, "table", folder)
    if isinstance(regions := document.get("regions"), dict):
        for region in regions.values():
            _anchor(region, "image", folder)
    for key in ("nodes", "edges"):
        _anchor(document.get("graph"), key, folder)
    start = run.get("start") if isinstance(run := document.get("run"), dict) else None
    if isinstance(start, dict) and "://" not in str(start.get("store")):
        _anchor(start, "store", folder)
    if isinstance(sweep := document.get("sweep"), dict):
        _anchor(sweep, "sample", folder)
        _anchor(sweep.get("sample"), "table", folder)
    return document


def _write_out_reactions(document: dict[str, Any]) -> None:
    if any(map(is_short, to_list(document.get("reactions")))):
        with under("reactions"):
            document["reactions"] = written_out(document["reactions"])


def _spelt(document: dict[str, Any], section: str, key: str) -> str:
    parameters = document.get("parameters")
    if section == "sweep" and isinstance(parameters, dict) and key in parameters:
        return key
    return _SPELLINGS.get(section, {}).get(key, key)


def _anchor(table: Any, key: str, folder: Path) -> None:
    if isinstance(table, dict) and isinstance(table.get(key), str | os.PathLike):
        table[key] = _path(table[key], folder)


def _path(name: Any, folder: Path) -> Path:
    if "\0" in str(name):
        raise StudyError(f"{shown(name)} cannot name a file")
    return folder / os.path.expanduser(name)


def _copy(value: Any, folder: Path, depth: int) -> Any:
    if depth > _DEPTH:
        raise StudyError("the lists or tables are nested too deeply")
    if isinstance(value, Mapping):
        items = []
        for key, item in value.items():
            with under(key):
                if item is not None:
                    items.append((normalise(to_text(key)), _copy(item, folder, depth + 1)))
        return _table(items)
    if isinstance(value, list | tuple | range):
        if isinstance(value, range) or (len(value) > 3 and isinstance(value[0], int | float)):
            return value[:]
        return [_copy(item, folder, depth + 1) for item in value]
    return _path(value, folder) if is_array_file(value) else value


def _table(items: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in items:
        if key in table:
            raise StudyError(f"{key!r} is given twice")
        table[key] = value
    return table


def _flatten(table: dict[str, Any], section: str) -> dict[str, Any]:
    """TOML reads `reaction.k = 1` as a table within a table."""
    items = []
    for key, value in table.items():
        whole = section == "sweep" and (key in ("sample", "samples") or is_range(value))
        if isinstance(value, dict) and value and not whole:
            items += [(f"{key}.{k}", v) for k, v in _flatten(value, section).items()]
        else:
            items.append((key, value))
    return _table(items)


def parse_overrides(overrides: Overrides) -> dict[str, Any]:
    """Dotted keys and their values, from a mapping or from `key=value`. None removes a key."""
    if isinstance(overrides, Mapping):
        return {normalise(to_text(key)): value for key, value in overrides.items()}
    parsed = {}
    for setting in [overrides] if isinstance(overrides, str) else overrides:
        key, equals, text = (part.strip() for part in to_text(setting).partition("="))
        if not key or not equals:
            raise StudyError(f"an override is key=value, as in run.seed=1, not {shown(setting)}")
        with under(key):
            parsed[normalise(key)] = _parse_value(text)
    return parsed


def _parse_value(text: str) -> Any:
    if not text:
        return None
    try:
        table = parse_toml(f"value = {text}")
    except StudyError:
        if text.startswith(("[", "{")):
            raise
        return text
    return table["value"] if len(table) == 1 else text


def override(document: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """A tidy document with the overrides in place. Their paths start from the working folder."""
    folder = Path.cwd()
    document = tidy(document, folder)
    for key, value in overrides.items():
        parts = [part.strip().strip("\"'") for part in key.split(".")]
        if len(parts) > 1:
            parts[1] = _spelt(document, parts[0], parts[1])
        with under(key):
            if not all(parts) or len(parts) > _DEPTH:
                raise StudyError("this is not a key")
            if parts[0] == "reactions":
                parts, value = _by_equation(document, parts, value)
            _name_imported_reaction(document, parts)
            _assign(document, parts, _copy(value, folder, len(parts)))
        if value is not None:
            _unsweep(document, parts, overrides)
    return tidy(document, folder)


def _by_equation(document: dict[str, Any], parts: list[str], value: Any) -> tuple[list[str], Any]:
    """The override with a reaction's number in place of its equation. Alone, that sets the rate."""
    _write_out_reactions(document)
    tables = [t if isinstance(t, dict) else {} for t in to_list(document.get("reactions", []))]
    if len(parts) < 2 or any(table.get("name") == parts[1] for table in tables):
        return parts, value
    end = len(parts) - (len(parts) > 2 and parts[-1] in REACTION_KEYS)  # names may hold dots
    if (wanted := _equation(".".join(parts[1:end]))) is None:
        return parts, value
    written = [str(table.get("equation", "")) for table in tables]
    found = [index for index, text in enumerate(written) if _equation(text) == wanted]
    if not found:
        near = suggestion(parts[1], filter(None, written))
        raise StudyError(f"the study has no reaction with this equation{near}")
    if len(found) > 1:
        raise StudyError(f"the reactions {shown(found)} have this equation; give one's number")
    document["reactions"] = to_list(document["reactions"])
    (index,) = found
    if end == len(parts) and value is not None:
        kept = {k: v for k, v in tables[index].items() if k not in ("rate", "propensity")}
        given = reaction_table(written[index], value)
        if "propensity" in tables[index] and given.get("rate") is value:
            raise StudyError("this reaction has a propensity: end the key in .propensity or .rate")
        value = (kept if given.keys() & {"rate", "propensity"} else tables[index]) | given
    return ["reactions", str(index), *parts[end:]], value


def _equation(text: str) -> Equation | None:
    try:
        return parse_equation(text)
    except StudyError:
        return None


def _name_imported_reaction(document: dict[str, Any], parts: list[str]) -> None:
    """`reactions.R.propensity` may mean a reaction that only the SBML file has so far."""
    if "sbml" in document and parts[0] == "reactions" and len(parts) == 3:
        tables = to_list(document.get("reactions", []))
        known = [table.get("name") for table in tables if isinstance(table, dict)]
        if parts[1] not in known and not parts[1].isdigit():
            document["reactions"] = [*tables, {"name": parts[1]}]


def _write_out_short_form(document: dict[str, Any], parts: list[str]) -> None:
    """A key that is set within `A = 5` or `stop = "A == 0"` must not wipe out that value."""
    if len(parts) < 3 or not isinstance(table := document.get(parts[0]), dict):
        return
    name, rest = _step(table, parts[1:])
    if rest and parts[0] == "species" and not isinstance(table.get(name, {}), dict):
        table[name] = {"initial": table[name]}
    elif parts[:2] == ["run", "stop"] and isinstance(table.get(name), str):
        table[name] = {"when" if rest[0] in ("when", "where") else "stop": table[name]}


def _assign(document: dict[str, Any], parts: list[str], value: Any) -> None:
    _write_out_short_form(document, parts)
    container: Any = document
    rest = parts
    while True:
        key, rest = _step(container, rest)
        if not rest:
            break
        if isinstance(container, dict) and not isinstance(container.get(key), dict | list):
            if value is None:
                raise StudyError("there is no such key to remove")
            container[key] = {}
        container = container[key]
        if not isinstance(container, dict | list):
            raise StudyError(f"{shown(container)} has no keys")
    if value is None:
        if isinstance(container, dict) and key not in container:
            raise StudyError("there is no such key to remove")
        del container[key]
        return
    container[key] = value
    for rival in _RIVALS.get((parts[0], key), ()) if len(parts) == 3 else ():
        container.pop(rival, None)


def _step(container: dict[str, Any] | list[Any], parts: list[str]) -> tuple[Any, list[str]]:
    """The key or index that the parts start with, and the parts that are left."""
    if isinstance(container, dict):
        joined = (n for n in range(len(parts), 1, -1) if ".".join(parts[:n]) in container)
        taken = next(joined, 1)
        return ".".join(parts[:taken]), parts[taken:]
    for index, item in enumerate(container):
        if parts[0] in (str(index), isinstance(item, dict) and item.get("name")):
            return index, parts[1:]
    raise StudyError(
        f"the list has no entry {parts[0]!r}; its {len(container)} entries are numbered from 0"
    )


def _unsweep(document: dict[str, Any], parts: list[str], overrides: dict[str, Any]) -> None:
    """Giving a swept value one value takes it out of the sweep, which would otherwise hide it."""
    sweep = document.get("sweep")
    if parts == ["run", "theta"]:
        keys = {"theta"}
    elif parts[0] == "parameters":
        keys = {sweep_key(".".join(parts[1:])), ".".join(parts)}
    else:
        return
    if isinstance(sweep, dict) and not any(k == "sweep" or k[6:] in keys for k in overrides):
        for key in keys:
            sweep.pop(key, None)
