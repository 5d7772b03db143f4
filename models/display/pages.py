"""A model or a study as tables, for a notebook."""

from __future__ import annotations

from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from thetasweep.models.model import Model
    from thetasweep.models.study import Study


def model_html(model: Model) -> str:
    return f"<pre>{escape(repr(model))}</pre>"


def study_html(study: Study) -> str:
    return f"<pre>{escape(study.to_toml())}</pre>"
