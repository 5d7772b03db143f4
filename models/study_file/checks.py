"""Checks that need to know how a study was written, and not only what it says.

An override with a misspelt name would add something that nothing uses, so that is refused.
"""

from collections.abc import Collection, Iterator
from typing import Any

from thetasweep.models.checks.consistency import study_uses
from thetasweep.models.checks.scope import forbid
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.description.sweep import sweep_key
from thetasweep.models.errors import StudyError, suggestion, under
from thetasweep.models.expression.nodes import Name, names
from thetasweep.models.names import to_name
from thetasweep.models.study_file.build import Built


def check_document(built: Built, document: dict[str, Any]) -> None:
    """Refuse a sweep of a fixed number, and unused additions to an SBML model."""
    swept = built.study.sweep.parameters
    for name, key in built.fixed.items():
        with under(key):
            forbid(Name(name), swept, "[sweep]")
    if built.imported:
        for name in document.get("parameters", {}):
            _require_read(built, to_name(name), built.imported.parameters)
        for name in document.get("species", {}):
            _require_active(built.study, to_name(name), built.imported.species_names)


def check_overrides(built: Built, document: dict[str, Any], changes: dict[str, Any]) -> None:
    """`document` is as it was before the `changes`."""
    columns = built.study.sweep.columns
    for key, value in changes.items():
        section, _, name = key.partition(".")
        before = document.get(section, {})
        if value is None or not name or not isinstance(before, dict):
            continue
        swept = {"parameters": sweep_key(name), "run": "theta" * (name == "theta")}.get(section)
        if swept in columns and columns[swept][0] == "sample":
            if name in before or section == "run":
                with under(key):
                    raise StudyError("is a column of the samples, so setting it would do nothing")
        elif section == "parameters" and "sbml" not in document and swept not in columns:
            _require_read(built, name, before)
        elif section == "species" and "sbml" not in document:
            _require_active(built.study, name.partition(".")[0], before)


def _read(study: StudyDescription) -> Iterator[str]:
    for use in study_uses(study):
        yield from () if use.expression is None else names(use.expression)


def _require_read(built: Built, name: str, known: Collection[str]) -> None:
    """Refuse a parameter that is new, and that nothing reads."""
    if name not in known and name not in built.fixed and name not in _read(built.study):
        with under("parameters", name):
            if name in built.study.model.derived:
                raise StudyError("is set by a rule, so it cannot be given a value")
            raise StudyError(f"the model has no such parameter{suggestion(name, known)}")


def _require_active(study: StudyDescription, name: str, known: Collection[str]) -> None:
    """Refuse a species that is new, and that no reaction, event or expression names."""
    model = study.model
    if name in known or name not in model.species_names or name in _read(study):
        return
    sides = [side for r in model.reactions for side in (r.reactants, r.products, r.drawn)]
    if not any(name in side for side in sides) and not any(name in e.set for e in model.events):
        with under("species", name):
            raise StudyError(f"the model has no such species{suggestion(name, known)}")
