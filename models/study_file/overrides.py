"""Overrides of a study's keys, such as run.seed=1."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from thetasweep.models.description.reaction import REACTION_KEYS
from thetasweep.models.description.sweep import sweep_key
from thetasweep.models.errors import StudyError, shown, suggestion, under
from thetasweep.models.names import normalise
from thetasweep.models.parsing.convert import to_list, to_text
from thetasweep.models.parsing.equation import Equation, parse_equation, reaction_table
from thetasweep.models.parsing.toml_text import parse_toml
from thetasweep.models.study_file.document import (
    MAX_DEPTH,
    copied,
    standard_key,
    standardised,
    write_out_reactions,
)

Overrides = Mapping[str, object] | Sequence[str]

# Setting one of these drops what it replaces.
_REPLACES = {
    ("species", "initial"): ("total", "where"),
    ("species", "total"): ("initial",),
    ("species", "hop"): ("diffusion", "drift"),
    ("species", "diffusion"): ("hop",),
    ("species", "drift"): ("hop",),
    ("reactions", "rate"): ("propensity",),
    ("reactions", "propensity"): ("rate",),
    ("regions", "label"): ("threshold", "colour"),
    ("regions", "threshold"): ("label",),
    ("regions", "colour"): ("label",),
    ("events", "at"): ("when", "rate"),
    ("events", "when"): ("at", "rate"),
    ("events", "rate"): ("at", "when"),
}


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
    """A standardised copy with the overrides in place. Their paths start at the working folder."""
    folder = Path.cwd()
    document = standardised(document, folder)
    for key, value in overrides.items():
        parts = [part.strip().strip("\"'") for part in key.split(".")]
        if len(parts) > 1:
            parts[1] = standard_key(document, parts[0], parts[1])
        with under(key):
            if not all(parts) or len(parts) > MAX_DEPTH:
                raise StudyError("this is not a key")
            if parts[0] == "reactions":
                parts, value = _by_equation(document, parts, value)
            _name_imported_reaction(document, parts)
            _assign(document, parts, copied(value, folder, len(parts)))
        if value is not None:
            _remove_from_sweep(document, parts, overrides)
    return standardised(document, folder)


def _by_equation(document: dict[str, Any], parts: list[str], value: Any) -> tuple[list[str], Any]:
    """Turn `reactions.<equation>` into `reactions.<number>`. With no further key, set the rate."""
    write_out_reactions(document)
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
    elif rest and parts[0] == "graph" and isinstance(table.get(name), Path):
        table[name] = {"table": table[name]}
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
    for replaced in _REPLACES.get((parts[0], key), ()) if len(parts) == 3 else ():
        container.pop(replaced, None)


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


def _remove_from_sweep(
    document: dict[str, Any], parts: list[str], overrides: dict[str, Any]
) -> None:
    """An override of a swept key takes it out of the sweep, which would otherwise hide it."""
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
