"""What every output declares.

The dataset's variables and reserved names, the kernels' buffers, the ledger's sums and what a
calibration may read all follow from these declarations. docs/dataset.md says the same for users.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.variables import Coordinate, Variable
from thetasweep.models.errors import StudyError, unknown


class Context(NamedTuple):
    """The rest of the study, as far as an output needs to know it."""

    model: ModelDescription
    times: tuple[float, ...]  # the recorded times
    species: tuple[str, ...]  # the recorded species


class Output:
    """Something to record. Mark a subclass `@frozen`. Its fields, if any, are its settings."""

    VARIABLES: ClassVar[tuple[Variable, ...]]  # in the dataset. A long name may quote a {setting}.
    # Sums over a point's realisations, from which the variables are computed. If there are none,
    # kernels fill the variables directly.
    SUMS: ClassVar[tuple[Variable, ...]] = ()
    NUMBERS: ClassVar[tuple[str, ...]] = ()  # settings that a file may compute from parameters
    # Whether a study may not use its names, even without recording it. Leave this false in a new
    # output, or studies that already use such a name would be refused.
    RESERVED: ClassVar[bool] = False

    def variables(self) -> list[Variable]:
        return [replace(v, long_name=v.long_name.format_map(vars(self))) for v in self.VARIABLES]

    def coordinates(self, model: ModelDescription, times: np.ndarray) -> Iterable[Coordinate]:
        """The labels of its dimensions, other than time, species and space."""
        return ()

    def resolved(self, context: Context) -> Self:
        """A copy with the defaults filled in. Refuses settings that do not suit the study."""
        return self


def require_species(chosen: Iterable[str], model: ModelDescription) -> None:
    known = set(model.species_names)
    for name in chosen:
        if name in model.observables or name in model.continuous:
            kind = "an observable" if name in model.observables else "a continuous variable"
            raise StudyError(
                f"takes species, but {name!r} is {kind}, which is always recorded under its "
                "own name; to time its passage, use first_time"
            )
        if name not in known:
            raise unknown("species", name, model.species_names)
