"""What every task of one run needs to know."""

from __future__ import annotations

import hashlib
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from thetasweep.models.description.record import Record
from thetasweep.models.description.run import Run
from thetasweep.models.description.variables import Coordinate, Variable
from thetasweep.models.expression.nodes import Number
from thetasweep.models.model import Model
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.dataset.selection import Observed
from thetasweep.pipeline.store.backend import Backend
from thetasweep.pipeline.store.format.checkpoints import Checkpoints
from thetasweep.pipeline.store.writing.chunks import Chunks

if TYPE_CHECKING:
    from thetasweep.kernels.simulator import Simulator

Reducers = Mapping[str, Callable[[Any], Any]]

_KEPT_SIMULATORS = 4
_simulators: OrderedDict[str, Simulator] = OrderedDict()
_building = threading.Lock()


class Caller(NamedTuple):
    """How a task learns that it should stop, and reports its progress."""

    interrupted: Callable[[], bool]
    report: Callable[[Any], None]  # takes lists, numbers and strings; a report may be lost


@dataclass(frozen=True)
class RunContext:
    model: Model
    run: Run
    record: Record
    swept: tuple[str, ...]
    labels: Mapping[str, str]  # the dataset's name for each swept key
    varied: Mapping[str, str]  # and for each varied parameter
    first_realisation: int = 0  # the number of the dataset's first
    reduce: Reducers = field(default_factory=dict)
    reduced: Mapping[str, tuple[Variable, tuple[int, ...]]] = field(default_factory=dict)
    state: tuple[Coordinate, ...] = ()  # the labels of the counts that `reduce` is given
    observed: Observed | None = None  # in a run to a precision
    paired: bool = False  # whether each batch is two points, whose runs are to be compared
    backend: Backend | None = None
    claim: str = ""  # the key of the run's lock on the store
    chunks: Chunks | None = None  # where in the store tasks write
    checkpoints: Checkpoints | None = None
    checkpoint_seconds: float | None = None  # between them, if the user has chosen

    @classmethod
    def of(
        cls, schema: Schema, reduce: Reducers, swept: tuple[str, ...] = (), paired: bool = False
    ) -> RunContext:
        study = schema.study
        reduced = {
            r.variable.name: (r.variable, tuple(schema.sizes[d] for d in r.variable.dims))
            for r in schema.reductions
        }
        return cls(
            study.model,
            study.run,
            study.record,
            swept or tuple(study.sweep.columns),
            schema.labels,
            schema.varied,
            schema.realisations.start,
            reduce,
            reduced,
            tuple(schema.state) if reduce else (),
            Observed(schema) if study.run.precision else None,
            paired,
        )

    @property
    def needs_counts(self) -> bool:
        """Whether a task reads the counts of every realisation, whatever the study records."""
        return bool(self.reduce or (self.observed and self.observed.variable == "counts"))

    def simulator(self) -> Simulator:
        """This process's simulator for the context, compiled."""
        simulator = self.uncompiled()
        simulator.compile()
        return simulator

    def uncompiled(self) -> Simulator:
        """The same simulator, which may not have been compiled yet."""
        from thetasweep.kernels.simulator import Simulator

        with _building:
            if self._digest not in _simulators:
                parts = self.model, self.run, self._simulated_record, self.swept, self.paired
                _simulators[self._digest] = Simulator(*parts)
                if len(_simulators) > _KEPT_SIMULATORS:
                    _simulators.popitem(last=False)
            _simulators[self._digest] = _simulators[self._digest].with_numbers(self._numbers)
            _simulators.move_to_end(self._digest)
            return _simulators[self._digest]

    @property
    def _simulated_record(self) -> Record:
        needs_totals = self.observed and self.observed.variable == "totals"
        return replace(self.record, totals=True) if needs_totals else self.record

    @cached_property
    def _numbers(self) -> dict[str, float]:
        """The parameters whose values a simulator can be given later, as in a fitting loop."""
        given = {} if self.model.shape or self.run.start else self.model.parameters
        return {name: value.value for name, value in given.items() if isinstance(value, Number)}

    @cached_property
    def _digest(self) -> str:
        model = {f.name: getattr(self.model, f.name) for f in fields(self.model)}
        model["parameters"] = {**self.model.parameters, **dict.fromkeys(self._numbers)}
        run = vars(self.run) | {"realisations": 1, "seed": 0, "precision": None}
        parts = model, run, self._simulated_record, self.swept, self.paired
        return hashlib.sha256(pickle.dumps(parts)).hexdigest()
