"""A study's tables as they were written, brought to one standard spelling."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from thetasweep.models.errors import StudyError, shown, under
from thetasweep.models.names import normalise
from thetasweep.models.parsing.arrays import is_array_file
from thetasweep.models.parsing.convert import to_list, to_text
from thetasweep.models.parsing.equation import is_short, written_out
from thetasweep.models.parsing.formats import is_text
from thetasweep.models.parsing.ranges import is_range
from thetasweep.models.space.networks import is_view

MAX_DEPTH = 16
# The keys that may name a file. A * stands for any one key.
_PATHS = (
    *("inputs.*.table", "data.table", "regions.*.image", "run.start.store", "sweep.sample"),
    *("sweep.sample.table", "graph.nodes", "graph.edges", "graph.*.table", "graph.*.matrix"),
)
_SPELLINGS = {
    "run": {"realizations": "realisations", "stops": "stop", "Θ": "theta"},
    "sweep": {"Θ": "theta", "samples": "sample"},
}


def standardised(document: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A copy with one spelling of each key, and with its files' paths made absolute."""
    document = copied(document, folder, 0)
    if isinstance(document.get("title"), Path):
        document["title"] = document["title"].name
    for section in ("parameters", "vary", "sweep"):
        if isinstance(document.get(section), dict):
            with under(section):
                document[section] = _flatten(document[section], section)
    for section in _SPELLINGS:
        if isinstance(table := document.get(section), dict):
            with under(section):
                items = [(standard_key(document, section, key), table[key]) for key in table]
                document[section] = _table(items)
    write_out_reactions(document)
    if not is_text(document.get("sbml"), folder):
        _resolve_paths(document, ["sbml"], folder)
    for key in _PATHS:
        _resolve_paths(document, key.split("."), folder)
    return document


def write_out_reactions(document: dict[str, Any]) -> None:
    if any(map(is_short, to_list(document.get("reactions")))):
        with under("reactions"):
            document["reactions"] = written_out(document["reactions"])


def standard_key(document: dict[str, Any], section: str, key: str) -> str:
    parameters = document.get("parameters")
    if section == "sweep" and isinstance(parameters, dict) and key in parameters:
        return key
    return _SPELLINGS.get(section, {}).get(key, key)


def _resolve_paths(table: Any, parts: list[str], folder: Path) -> None:
    for key, value in table.items() if isinstance(table, dict) else ():
        if parts[0] in (key, "*") and parts[1:]:
            _resolve_paths(value, parts[1:], folder)
        elif parts == [key] and isinstance(value, str | os.PathLike):
            is_address = key == "store" and "://" in str(value)
            table[key] = value if is_address else _path(value, folder)


def _path(name: Any, folder: Path) -> Path:
    if "\0" in str(name):
        raise StudyError(f"{shown(name)} cannot name a file")
    return folder / os.path.expanduser(name)


def copied(value: Any, folder: Path, depth: int) -> Any:
    """A deep copy, with keys normalised, None left out and .npy paths made absolute."""
    if depth > MAX_DEPTH:
        raise StudyError("the lists or tables are nested too deeply")
    if isinstance(value, Mapping) and not is_view(value):
        items = []
        for key, item in value.items():
            with under(key):
                if item is not None:
                    items.append((normalise(to_text(key)), copied(item, folder, depth + 1)))
        return _table(items)
    if isinstance(value, list | tuple | range):
        if isinstance(value, range) or (len(value) > 3 and isinstance(value[0], int | float)):
            return value[:]
        return [copied(item, folder, depth + 1) for item in value]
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
