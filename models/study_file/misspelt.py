"""Names that were meant to override something, and would instead add what nothing uses."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import Any

from thetasweep.models.checks.consistency import study_uses
from thetasweep.models.description.sweep import sweep_key
from thetasweep.models.errors import StudyError, suggestion, under
from thetasweep.models.expression.nodes import names
from thetasweep.models.study import Study


def check_overrides(
    study: Study, fixing: set[str], document: dict[str, Any], changes: dict[str, Any]
) -> None:
    """`document` is as it was before the `changes`."""
    columns = study.sweep.columns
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
            require_read(study, fixing, name, before)
        elif section == "species" and "sbml" not in document:
            require_active(study, name.partition(".")[0], before)


def _read(study: Study) -> Iterator[str]:
    for use in study_uses(study):
        yield from () if use.expression is None else names(use.expression)


def require_read(study: Study, fixing: set[str], name: str, known: Collection[str]) -> None:
    """Refuse a parameter that is new, and that nothing reads."""
    if name not in known and name not in fixing and name not in _read(study):
        with under("parameters", name):
            if name in study.model.derived:
                raise StudyError("is set by a rule, so it cannot be given a value")
            raise StudyError(f"the model has no such parameter{suggestion(name, known)}")


def require_active(study: Study, name: str, known: Collection[str]) -> None:
    """Refuse a species that is new, and that no reaction, event or expression names."""
    model = study.model
    if name in known or name not in model.species_names or name in _read(study):
        return
    sides = [side for r in model.reactions for side in (r.reactants, r.products, r.drawn)]
    if not any(name in side for side in sides) and not any(name in e.set for e in model.events):
        with under("species", name):
            raise StudyError(f"the model has no such species{suggestion(name, known)}")
