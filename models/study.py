"""A study: a model, how to run it, the grid to sweep and what to record."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import field, fields
from typing import TYPE_CHECKING, Any

from thetasweep.models import limits
from thetasweep.models.checks.consistency import check_study
from thetasweep.models.checks.values import check_values
from thetasweep.models.display.pages import study_html
from thetasweep.models.display.summary import study_repr
from thetasweep.models.display.text import brief
from thetasweep.models.errors import StudyError, shown, under
from thetasweep.models.expression.nodes import Number
from thetasweep.models.inputs.coerce import (
    FrozenDict,
    distinct,
    instance_of,
    named,
    one_of,
    optional,
    put,
    settle,
    to_expression,
    to_float,
    to_list,
    to_table,
    to_text,
    whole,
)
from thetasweep.models.inputs.given import (
    IF_SET,
    Formula,
    Given,
    NumberLike,
    NumbersLike,
    Real,
    Table,
    Times,
    Whole,
    default,
    frozen,
)
from thetasweep.models.inputs.ranges import to_times
from thetasweep.models.model import Model
from thetasweep.models.names import normalise
from thetasweep.models.netting import netted_pairs
from thetasweep.models.record import Condition, ConditionLike, Record, to_condition
from thetasweep.models.start import Start
from thetasweep.models.stored_form import study_to_dict
from thetasweep.models.sweep import Samples, Sweep, to_sweep
from thetasweep.models.toml_form import study_to_toml

if TYPE_CHECKING:
    from thetasweep.models.study_file.overrides import Origin

RUN_SPELLINGS = {"realizations": "realisations", "stop": "stops", "Θ": "theta"}


@frozen
class Run:
    """When to record, how many realisations to run, by which method, and when to stop."""

    times: Times
    realisations: Whole = default(1)
    seed: Given[int | None, NumberLike] = default(None)
    theta: Formula = default(Number(math.inf))
    net: str = "all"  # or "diffusion" or "reactions"
    method: str = "ssa"  # or "tau" or "split"
    epsilon: Real = default(0.03)  # how coarse a leap, or a step of splitting, may be
    # An unnamed one is called "stop".
    stops: Given[Mapping[str, Condition], ConditionLike | Iterable[ConditionLike]] = default({})
    max_events: Given[int | None, NumberLike] = default(None)
    noise: str = "keep"  # netting by strides, or "drop" for the paper's rule
    start: Start | None = None  # from the counts in a store
    max_pending: int = field(default=1_000_000, metadata=IF_SET)  # delayed changes, in one run

    def __post_init__(self) -> None:
        settle(
            self,
            times=to_times,
            realisations=whole(1, limits.REALISATIONS),
            seed=optional(whole(0, limits.SEED)),
            theta=to_expression,
            net=one_of("all", "diffusion", "reactions"),
            method=one_of("ssa", "tau", "split"),
            noise=one_of("drop", "keep"),
            epsilon=_to_epsilon,
            max_events=optional(_to_max_events),
            start=optional(instance_of(Start)),
            max_pending=whole(1, limits.PENDING),
        )
        with under("stop"):
            put(self, stops=_to_stops(self.stops))

    def __repr__(self) -> str:
        return brief(self)

    @property
    def scope(self) -> str:
        """What Θ applies to: `net`, less the hops if they move in bulk."""
        if self.method != "split":
            return self.net
        return "nothing" if self.net == "diffusion" else "reactions"

    @property
    def end_reasons(self) -> tuple[str, ...]:
        """What can end a realisation."""
        return ("time", "max_events", *self.stops)


def _to_epsilon(value: Any) -> float:
    epsilon = to_float(value)
    if not 0 < epsilon < 1:
        raise StudyError(f"must be above 0 and below 1, and is {epsilon:g}")
    return epsilon


def _to_max_events(value: Any) -> int | None:
    return None if to_float(value) == math.inf else whole(1, limits.MAX_EVENTS)(value)


def _to_stops(value: Any) -> Mapping[str, Condition]:
    if value is None or value is False:
        return FrozenDict()
    if isinstance(value, Mapping) and not {"when", "where"} & set(value):
        return named(to_condition, _to_stop_name)(value)
    items = to_list(value)
    labels, conditions = [], []
    for index, item in enumerate(items):
        label = "stop" if len(items) == 1 else f"stop_{index + 1}"
        with under(*[index][: len(items) - 1]):
            if isinstance(item, Mapping):
                item = to_table(item, ("name", "when", "where"))
                label = _to_stop_name(item.pop("name", label))
            conditions.append(to_condition(item))
        labels.append(label)
    return FrozenDict(zip(distinct(labels), conditions, strict=True))


def _to_stop_name(value: Any) -> str:
    name = normalise(to_text(value)).strip()
    if name in ("time", "max_events"):
        raise StudyError(f"{name!r} is already a reason for a realisation to end; rename the stop")
    if not name or not name.isprintable() or len(name) > limits.NAME_CHARACTERS:
        raise StudyError(f"{shown(name)} cannot name a stop")
    return name


@frozen
class Study:
    """Everything that decides a dataset. Making one checks it, so an invalid one cannot exist."""

    model: Model
    run: Given[Run, Table]
    record: Given[Record, Table] = default(Record(counts=True))
    sweep: Given[Sweep, Mapping[str, NumbersLike | Samples]] = default({})
    title: str = ""
    # What it was read from, so that an override works as if it had been written there.
    origin: Origin | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise StudyError(f"a study needs a Model, not {shown(self.model)}")
        settle(
            self,
            run=instance_of(Run, RUN_SPELLINGS),
            record=instance_of(Record),
            sweep=to_sweep,
            title=lambda text: unicodedata.normalize("NFC", to_text(text)),
        )
        with under("record"):
            put(self, record=self.record.resolved(self))
        with under("record", "firings"):
            self._refuse_to_count_what_is_netted()
        check_study(self)
        check_values(self)

    def __repr__(self) -> str:
        return study_repr(self)

    def _repr_html_(self) -> str:
        return study_html(self)

    @property
    def may_net(self) -> bool:
        """Whether Θ may be finite at some point."""
        swept = self.sweep.columns.get("theta")
        return bool(swept[1].min() < math.inf) if swept else self.run.theta != Number(math.inf)

    def _refuse_to_count_what_is_netted(self) -> None:
        if self.record.firings and self.may_net:
            pairs = netted_pairs(self.model, self.run.scope)
            netted = {number for pair in pairs for number in (*pair.forward, *pair.backward)}
            for number in sorted(netted.intersection(self.record.firings.reactions(self.model))):
                raise StudyError(
                    f"{self.model.reactions[number].label} is netted, so its firings are not those "
                    "of the model; put net = false on it, or count only other reactions"
                )

    def __getstate__(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.init}

    def to_dict(self, *, samples: bool = True) -> dict[str, Any]:
        """The whole study as plain JSON values, which load back as an equal study.

        It names no file. The order of its keys matters, so do not sort them. With `samples=False`,
        a table of samples leaves only its columns' names, and must be passed again to load it.
        """
        return study_to_dict(self, samples)

    def to_toml(self) -> str:
        """The text of a study file that names no other file, and loads back as an equal study."""
        return study_to_toml(self)
