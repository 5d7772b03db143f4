"""A model or a study as tables, for a notebook: one for each field that is not at its default."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.display.html import ROWS, page, table
from thetasweep.models.display.summary import model_summary, study_summary
from thetasweep.models.expression.nodes import Expression, Number, SiteArray
from thetasweep.models.parsing.dates import is_date, time_text
from thetasweep.models.short_text import CHARACTERS, ITEMS, cut, listed, literal, number, settings

_LEADING = ("name", "equation", "when", "at")  # columns that go first


def model_html(model: ModelDescription) -> str:
    return page("Model", model_summary(model), _tables(settings(model)))


def study_html(study: StudyDescription) -> str:
    own = {key: value for key, value in settings(study).items() if key not in ("model", "title")}
    title = cut(study.title, 2 * CHARACTERS) or "Study"
    parts = settings(study.model)
    if swept := dict.fromkeys(study.sweep.parameters, "swept"):
        parts["parameters"] = {**parts["parameters"], **swept}
    if study.record.population:
        del own["record"]
    if "record" in own and (first := study.record.counts_realisations):
        own["record"] = settings(study.record) | {"counts": {"realisations": first}}
        del own["record"]["counts_realisations"]
    return page(title, study_summary(study), _tables(parts), _tables(own))


def _tables(parts: Mapping[str, Any]) -> Iterator[str]:
    for key, value in parts.items():
        caption = key.replace("_", " ").capitalize()
        if isinstance(value, tuple) and all(map(_has_fields, value)):
            yield _list_table(caption, value)
        else:
            pairs = settings(value) if _has_fields(value) else value
            pairs = pairs if isinstance(pairs, Mapping) else {key: value}
            yield table(caption, (), ((cut(k), _text(v)) for k, v in pairs.items()), len(pairs))


def _list_table(caption: str, items: tuple[Any, ...]) -> str:
    rows = [settings(item) for item in items[: ROWS + 1]]
    for row in rows:
        if "equation" in row:
            left, right = (side.strip() or "∅" for side in row["equation"].split("->"))
            row["equation"] = f"{left} → {right}"
    order = dict.fromkeys([*_LEADING, *(f.name for item in items[:ROWS] for f in fields(item))])
    keys = [key for key in order if any(key in row for row in rows)]
    entries = ([_text(row[key]) if key in row else "" for key in keys] for row in rows)
    return table(caption, keys, entries, len(items))


def _has_fields(value: Any) -> bool:
    """Whether to show a value field by field. A graph's fields are too long for that."""
    return (
        is_dataclass(value) and not isinstance(value, Expression) and not hasattr(value, "to_plain")
    )


def _text(value: Any, nested: bool = False) -> str:
    """A value as a study file has it, less the quotes."""
    if isinstance(value, bool):
        return str(value).lower()
    if is_date(value):
        return str(value) if isinstance(value, str) else time_text(value)
    if isinstance(value, Number | float):
        return number(value)
    if isinstance(value, str | Expression) and not isinstance(value, SiteArray):
        return cut(str(value), 3 * CHARACTERS)
    if _has_fields(value):
        value = settings(value)
        if value.keys() in ({"when"}, {"columns"}):
            return _text(value.popitem()[1], nested)
        if value.keys() == {"where", "count"}:
            return f"{_text(value['count'])} where {_text(value['where'])}"
    if isinstance(value, Mapping):
        pairs = list(value.items())
        text = listed(pairs, lambda pair: f"{pair[0]}: {_text(pair[1], True)}")
        return f"{{{text}}}" if nested else text
    if isinstance(value, tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        several = len(value) > 1
        text = listed(value, lambda item: _text(item, several))
        text += f" ({len(value):,} in all)" if len(value) > ITEMS else ""
        return f"[{text}]" if nested and several else text
    return literal(value)
