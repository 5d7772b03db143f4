"""Which outputs a study records: the table [record]."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from thetasweep.models import limits
from thetasweep.models.description.condition import Condition, ConditionLike, to_condition
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.outputs.at_times import (
    Counts,
    Derived,
    Firings,
    Histogram,
    Moments,
    Totals,
    WaveSpeed,
)
from thetasweep.models.description.outputs.base import Context, Output, require_species
from thetasweep.models.description.outputs.data import Data
from thetasweep.models.description.outputs.rare import Rare
from thetasweep.models.description.outputs.whole_run import (
    Ending,
    FirstPassage,
    Occupancy,
    Path,
    TimeAverage,
)
from thetasweep.models.errors import StudyError, under
from thetasweep.models.expression.nodes import Expression, Name
from thetasweep.models.parsing.convert import (
    Convert,
    convert_fields,
    field_names,
    instance_of,
    named,
    optional,
    set_fields,
    to_bool,
    to_table,
    whole,
)
from thetasweep.models.parsing.fields import Given, Names, NumberLike, Table, default, frozen

# By their fields in Record, and in the dataset's order.
OUTPUTS: dict[str, type[Output]] = {
    "counts": Counts,
    "totals": Totals,
    "moments": Moments,
    "histogram": Histogram,
    "first_passage": FirstPassage,
    "wave_speed": WaveSpeed,
    "time_average": TimeAverage,
    "occupancy": Occupancy,
    "firings": Firings,
    "path": Path,
}
_ON_OR_OFF = ("counts", "totals", "moments")  # held as true or false; the rest, as their settings
_Settings = Table | bool | None


@frozen
class Record:
    """The outputs to keep. `events`, end times, observables and drawn parameters always are."""

    species: Names = default(())  # a Study fills in the default, which is all of them
    counts: Given[bool, Table] = default(False)
    counts_realisations: Given[int | None, NumberLike] = default(None)  # only the first so many
    totals: bool = False
    moments: bool = False
    histogram: Given[Histogram | None, _Settings] = default(None)
    first_passage: Given[FirstPassage | None, _Settings] = default(None)
    wave_speed: Given[WaveSpeed | None, _Settings] = default(None)
    first_time: Given[Mapping[str, Condition], Mapping[str, ConditionLike]] = default({})
    time_average: Given[TimeAverage | None, _Settings] = default(None)
    occupancy: Given[Occupancy | None, _Settings] = default(None)
    firings: Given[Firings | None, _Settings | Iterable[str]] = default(None)
    path: Given[Path | None, _Settings] = default(None)
    population: Rare | Data | None = None  # a Study fills it in, in place of all the others

    def __post_init__(self) -> None:
        if isinstance(self.counts, Mapping):
            with under("counts"):
                spellings = {"realizations": "realisations"}
                kept = to_table(self.counts, ["realisations"], spellings)
            set_fields(self, counts=True, counts_realisations=kept.get("realisations"))
        with under("counts", "realisations"):
            first = optional(whole(1, limits.REALISATIONS))(self.counts_realisations)
        if isinstance(self.firings, str | list | tuple):
            set_fields(self, firings={"of": self.firings} if self.firings else None)
        convert_fields(
            self,
            **{key: to_bool if key in _ON_OR_OFF else _settings(key) for key in OUTPUTS},
            first_time=lambda value: named(to_condition)({} if value is False else value),
        )
        if first and self.path:  # they share a dimension
            first = max(first, self.path.realisations)
            set_fields(self, path=replace(self.path, realisations=first))
        set_fields(self, counts=self.counts or first is not None, counts_realisations=first)

    @property
    def kept_realisations(self) -> int | None:
        """How many are kept of an output that keeps only the first few."""
        return self.path.realisations if self.path else self.counts_realisations

    def _asked(self) -> dict[str, Output]:
        asked = {key: value for key in OUTPUTS if (value := getattr(self, key))}
        asked |= {key: OUTPUTS[key]() for key in _ON_OR_OFF if key in asked}
        return asked | ({"counts": Counts(self.counts_realisations)} if self.counts else {})

    def outputs(self, model: ModelDescription) -> list[Output]:
        """The outputs that were asked for, and those that are always recorded."""
        if self.population:
            return [self.population, Ending()]
        return [*self._asked().values(), *([Derived()] if model.derived else []), Ending()]

    def observables(self, model: ModelDescription) -> Mapping[str, Expression]:
        """Those that are recorded. A filter gives the means of those that have one value."""
        found = {**{name: Name(name) for name in model.continuous}, **model.observables}
        if isinstance(self.population, Data):
            return {n: e for n, e in found.items() if not model.shape or model.is_lattice_wide(e)}
        return {} if self.population else found

    def with_population(self, rare: Rare | None, data: Data | None) -> Record:
        """Counts are the default, so they give way. Any other output is refused."""
        if (population := rare or data) is None:
            return Record(self.species, counts=True) if self.population else self
        others = [*["[data]"] * bool(rare and data), *self._asked()]
        for key in [*others, *["first_time"] * bool(self.first_time)]:
            if key != "counts":
                raise StudyError(
                    f"{key} cannot be combined with [{population.KEY}], whose realisations are "
                    "many copies"
                )
        return Record(self.species, population=population)

    @property
    def is_by_species(self) -> bool:
        """Whether any of its outputs has the dimension `species`."""
        return any("species" in v.dims for o in self._asked().values() for v in o.VARIABLES)

    def resolved(self, model: ModelDescription, times: tuple[float, ...]) -> Record:
        """A copy with the defaults filled in. Refuses what does not suit the model or the times."""
        with under("species"):
            require_species(self.species, model)
        species, settings = self.species or model.species_names, dict[str, Any]()
        for key, output in self._asked().items():
            with under(key):
                if key not in _ON_OR_OFF:
                    settings[key] = output.resolved(Context(model, times, species))
        if not species:  # the model has only continuous variables
            settings |= {"counts": False, "counts_realisations": None}
            for key in sorted(self._asked().keys() - {"counts"}):
                raise StudyError(f"{key} needs a species, and the model has none")
        return replace(self, species=species, **settings)


def _settings(key: str) -> Convert[Output | None]:
    """The converter of an output's settings: `false` is off, and `true` takes the defaults."""
    cls = OUTPUTS[key]
    spellings = {"species": "of", "from": "start"} if "start" in field_names(cls) else {}
    spellings["realizations"] = "realisations"

    def convert(value: Any) -> Output | None:
        if value is None or value is False:
            return None
        return instance_of(cls, spellings)({} if value is True else value)

    return convert
