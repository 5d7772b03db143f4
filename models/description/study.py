"""A model, how to run it, the points to sweep and what to record."""

import math
import operator
import unicodedata
from collections.abc import Mapping
from dataclasses import replace

from thetasweep.models.description.input_table import InputTable
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.outputs.rare import Rare
from thetasweep.models.description.record import Record
from thetasweep.models.description.run import RUN_SPELLINGS, Run
from thetasweep.models.description.sweep import Samples, Sweep, to_sweep
from thetasweep.models.errors import under
from thetasweep.models.expression.nodes import Number
from thetasweep.models.parsing.convert import (
    convert_fields,
    instance_of,
    optional,
    set_fields,
    to_text,
)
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
        set_fields(self, model=self._counted_from_origin(self.model))

    def _counted_from_origin(self, model: ModelDescription) -> ModelDescription:
        """The model, with the times of its tables and events as those of this run."""
        origin, inputs, events = self.run.origin, dict(model.inputs), list(model.events)
        for name, given in inputs.items():
            if isinstance(given, InputTable) and given.origin != origin:
                inputs[name] = given.counted_from(origin)
        for index, event in enumerate(events):
            with under("events", index, "at"):
                events[index] = event.counted_from(origin, self.run.times[-1])
        before = [*model.inputs.values(), *model.events]
        is_same = all(map(operator.is_, [*inputs.values(), *events], before))
        return model if is_same else replace(model, inputs=inputs, events=events)

    @property
    def may_net(self) -> bool:
        """Whether Θ may be finite at some point."""
        swept = self.sweep.columns.get("theta")
        return bool(swept[1].min() < math.inf) if swept else self.run.theta != Number(math.inf)
