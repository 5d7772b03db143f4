"""A model, how to run it, the points to sweep and what to record."""

import copy
import math
import operator
import unicodedata
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated

from thetasweep.models.description.input_table import InputTable
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.outputs.data import Data
from thetasweep.models.description.outputs.rare import Rare
from thetasweep.models.description.record import Record
from thetasweep.models.description.run import RUN_SPELLINGS, Run
from thetasweep.models.description.series import check_origin
from thetasweep.models.description.sweep import Samples, Sweep, to_sweep
from thetasweep.models.errors import StudyError, under
from thetasweep.models.expression.nodes import Number
from thetasweep.models.parsing.convert import (
    convert_fields,
    instance_of,
    optional,
    set_fields,
    to_text,
)
from thetasweep.models.parsing.dates import time_text
from thetasweep.models.parsing.fields import Given, NumbersLike, Table, default, frozen
from thetasweep.models.parsing.ranges import to_times


@frozen
class StudyDescription:
    """A study whose parts have not been checked against each other. `Study` is a checked one."""

    model: ModelDescription
    run: Annotated[Given[Run, Table], instance_of(Run, RUN_SPELLINGS)]
    record: Annotated[Given[Record, Table], instance_of(Record)] = default(Record(counts=True))
    sweep: Annotated[Given[Sweep, Mapping[str, NumbersLike | Samples]], to_sweep] = default({})
    title: Annotated[str, lambda text: unicodedata.normalize("NFC", to_text(text))] = ""
    rare: Annotated[Given[Rare | None, Table], optional(instance_of(Rare))] = default(None)
    data: Annotated[Given[Data | None, Table], optional(instance_of(Data))] = default(None)

    def __post_init__(self) -> None:
        convert_fields(self)
        if self.data:
            with under("data"):
                self._add_rows(self.data.counted_from(self.run.origin))
        if not self.run.times:
            raise StudyError("the key 'times' is missing").at("run")
        set_fields(self, model=self._counted_from_origin(self.model))

    def _add_rows(self, data: Data) -> None:
        """Record the time of each row too."""
        given, times = data.table[data.time], data.times
        check_origin(data, [times[-1], *self.run.times][-1])
        if times[0] < 0:
            raise StudyError(f"its first row, at {time_text(given[0])}, is before the run's start")
        run = copy.copy(self.run)
        set_fields(run, times=to_times(sorted({*times.tolist(), *run.times})))
        set_fields(self, data=data, run=run)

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
