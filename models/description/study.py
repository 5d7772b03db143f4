"""A model, how to run it, the points to sweep and what to record."""

import math
import unicodedata
from collections.abc import Mapping

from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.outputs.rare import Rare
from thetasweep.models.description.record import Record
from thetasweep.models.description.run import RUN_SPELLINGS, Run
from thetasweep.models.description.sweep import Samples, Sweep, to_sweep
from thetasweep.models.expression.nodes import Number
from thetasweep.models.parsing.convert import convert_fields, instance_of, optional, to_text
from thetasweep.models.parsing.fields import Given, NumbersLike, Table, default, frozen


@frozen
class StudyDescription:
    """A study whose parts have not been checked against each other. `Study` is a checked one."""

    model: ModelDescription
    run: Given[Run, Table]
    record: Given[Record, Table] = default(Record(counts=True))
    sweep: Given[Sweep, Mapping[str, NumbersLike | Samples]] = default({})
    title: str = ""
    rare: Given[Rare | None, Table] = default(None)

    def __post_init__(self) -> None:
        convert_fields(
            self,
            run=instance_of(Run, RUN_SPELLINGS),
            record=instance_of(Record),
            sweep=to_sweep,
            rare=optional(instance_of(Rare)),
            title=lambda text: unicodedata.normalize("NFC", to_text(text)),
        )

    @property
    def may_net(self) -> bool:
        """Whether Θ may be finite at some point."""
        swept = self.sweep.columns.get("theta")
        return bool(swept[1].min() < math.inf) if swept else self.run.theta != Number(math.inf)
