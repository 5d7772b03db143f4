"""The public `Study`: a description that has passed every check."""

from collections.abc import Mapping
from dataclasses import field
from typing import Any, NamedTuple, Self

from thetasweep.models.checks.consistency import check_study
from thetasweep.models.checks.values import check_values
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.display.pages import study_html
from thetasweep.models.display.summary import study_summary
from thetasweep.models.errors import StudyError, shown, under
from thetasweep.models.forms.stored import study_to_dict
from thetasweep.models.model import Model
from thetasweep.models.parsing.convert import field_names, set_fields
from thetasweep.models.parsing.fields import frozen_subclass
from thetasweep.models.short_text import cut


class Source(NamedTuple):
    """What a study was loaded from, so that an override works as if it had been written there."""

    document: dict[str, Any]
    file: str  # for messages; empty if there is none
    fixed: Mapping[str, str] = {}  # each parameter that went into a fixed number, and its key


@frozen_subclass
class Study(StudyDescription):
    """Everything that decides a dataset. Making one checks it, so an invalid one cannot exist."""

    model: Model
    loaded_from: Source | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise StudyError(f"a study needs a Model, not {shown(self.model)}")
        super().__post_init__()
        self._check()

    @classmethod
    def checked(cls, description: StudyDescription) -> Self:
        """Check a description and its model, without converting their fields again."""
        study = object.__new__(cls)
        set_fields(study, **vars(description) | {"model": Model.checked(description.model)})
        study._check()
        return study

    def _check(self) -> None:
        with under("record"):
            record = self.record.with_population(self.rare, self.data)
            set_fields(self, record=record.resolved(self.model, self.run.times))
        check_study(self)
        check_values(self)

    def __repr__(self) -> str:
        title = f" {cut(self.title, 60)!r}" if self.title else ""
        return f"<Study{title}: {study_summary(self)}>"

    def _repr_html_(self) -> str:
        return study_html(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in field_names(self)}

    def to_dict(self, *, samples: bool = True) -> dict[str, Any]:
        """The whole study as plain JSON values, which load back as an equal study.

        It names no file. The order of its keys matters, so do not sort them. With `samples=False`,
        a table of samples leaves only its columns' names, and must be passed again to load it.
        """
        return study_to_dict(self, samples)

    def to_toml(self) -> str:
        """The text of a study file that names no other file, and loads back as an equal study."""
        from thetasweep.models.forms.toml import study_to_toml  # only this needs tomlkit

        return study_to_toml(self)
