"""How much a statistic changes with each parameter, by coupled finite differences."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from thetasweep.analysis.statistics import tail_of
from thetasweep.api import Source, load, require_sweepable
from thetasweep.kernels.batch import Batch
from thetasweep.models.checks.consistency import study_uses
from thetasweep.models.description.model import parameter_values
from thetasweep.models.description.precision import Statistic
from thetasweep.models.description.sweep import sweep_key
from thetasweep.models.errors import StudyError, under, warn
from thetasweep.models.expression.functions import FUNCTIONS
from thetasweep.models.expression.nodes import Call, Expression, Number, names, walk
from thetasweep.models.parsing.convert import to_float, to_names, to_text
from thetasweep.models.process.rounding import has_remainder
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.dataset.selection import Observed, select
from thetasweep.pipeline.errors import RunError, name_point, name_run
from thetasweep.pipeline.estimates import slope_interval
from thetasweep.pipeline.execution import memory
from thetasweep.pipeline.execution.choice import executor_for
from thetasweep.pipeline.execution.context import Caller, RunContext
from thetasweep.pipeline.execution.preparation import wait_for
from thetasweep.pipeline.progress import Progress
from thetasweep.pipeline.setup import with_seed
from thetasweep.pipeline.starts import with_start

if TYPE_CHECKING:
    import distributed
    from matplotlib.figure import Figure

_FIELDS = ("value", "standard_error", "low", "high")
_BATCH_BYTES = 2**24
_FEWEST_PAIRS = 16  # in a task
_JUMPS = [name for name, function in FUNCTIONS.items() if function.jumps]


class Sensitivity(xr.Dataset):
    """An estimate that can draw itself."""

    __slots__ = ()

    def plot(self) -> Figure:  # type: ignore[override]
        """A bar for each parameter, the steepest first, with its interval."""
        from thetasweep.analysis.plots.fitting import draw_slopes

        return draw_slopes(self)

    def _repr_png_(self) -> bytes:
        return self.plot()._repr_png_()  # type: ignore[attr-defined]

    def _repr_html_(self) -> None:  # type: ignore[override]
        return None  # or a notebook would show that in place of the picture


def sensitivity(
    study: Source,
    observable: str,
    parameters: str | Iterable[str],
    statistic: str = "mean",
    step: float = 0.05,
    *,
    confidence: float = 0.95,
    workers: int | None = None,
    client: distributed.Client | None = None,
    progress: bool | None = None,
) -> Sensitivity:
    """An estimate of d statistic / d ln parameter, along `parameter` and the sweep.

    observable, statistic: as for `calibrate`, but one of each, and no function or "ks".
    step: the distance in ln parameter between the two runs of a pair, which lie on either side of
        the study's value. Each parameter gets `run.realisations` pairs at each point.
    workers, client, progress: as for `run`.
    """
    with under("statistic"):
        chosen = Statistic.parse(statistic, may_compare=False)
    with under("step"):
        if not 1e-9 <= (step := to_float(step)) <= 1:
            raise StudyError(f"must be from 1e-9 to 1, and is {step:g}")
    tail = tail_of(confidence)
    given = load(study)
    with under("parameters"):
        parameters = to_names(parameters)
        points = list(_points(given, parameters))
    given = with_start(with_seed(_unrounded(given, parameters), None))
    selection = select(to_text(observable), given)
    schema = Schema(replace(given, record=selection.record), realisations=range(1))
    job = partial(_run_pairs, observed=Observed(schema, selection))
    _warn_of_jumps(schema.study, parameters)
    size, notes, seed = given.run.realisations, Progress(progress), given.run.seed or 0
    found, methods = np.empty((len(parameters), len(points), len(_FIELDS))), []
    with executor_for(workers, client) as executor:
        share = 2 * max(executor.workers().slots, 1) / len(parameters) / len(points)
        most = _BATCH_BYTES // sum(map(schema.item_bytes, schema.results))
        each = max(min(max(math.ceil(size / share), _FEWEST_PAIRS), size, most), 1)
        parts = [range(size)[first : first + each] for first in range(0, size, each)]
        tasks: dict[str, list[list[Any]]] = {}
        for name in parameters:
            key, ends = sweep_key(name), np.exp([-step / 2, step / 2])
            context = RunContext.of(schema, {}, tuple({**given.sweep.columns, key: None}), True)
            memory.check_run(schema, context, executor.local_slots)
            methods.append(context.uncompiled().why_uncoupled)
            submit = partial(executor.submit, f"thetasweep slope {name}", context=context)
            for point, values in points:
                pair = {k: np.full(2, v) for k, v in point.items()} | {key: values[name] * ends}
                own = [submit(partial(job, batch=Batch(seed, part, pair))) for part in parts]
                tasks.setdefault(name, []).append(own)
        for row, name in enumerate(parameters):
            for column, own in enumerate(tasks.pop(name)):
                pairs = np.hstack([wait_for(executor, [task], notes)[0] for task in own])
                *numbers, doubt = slope_interval(pairs, chosen, tail)
                found[row, column] = np.divide(numbers, step)
                if doubt:
                    place = name_point(points[column][0])
                    warn(f"the slope in {name}{f' at {place}' * bool(place)} {doubt}")
            notes.remark(f"{name} is done: {row + 1} of {len(parameters)} parameters.")
    if methods[0]:
        warn(f"the runs are not coupled, since {methods[0]}; they share their random streams only")
    dims, shape = ("parameter", *schema.sweep_dims), (len(parameters), *schema.sweep_shape)
    swept = [c for c in schema.coordinates if set(c.dims) <= set(schema.sweep_dims)]
    variables = {field: (dims, found[..., i].reshape(shape)) for i, field in enumerate(_FIELDS)}
    variables["n"] = dims, np.full(shape, size)
    coordinates = {"parameter": list(parameters), **{c.name: (c.dims, c.values) for c in swept}}
    asked = {"statistic": f"{chosen.name} of {observable}", "step": step, "confidence": confidence}
    how = {"method": "common streams" if methods[0] else "coupled", "seed": seed}
    return Sensitivity(variables, coordinates, {"title": given.title, **asked, **how})


def _points(
    study: Study, parameters: tuple[str, ...]
) -> Iterator[tuple[dict[str, float], dict[str, float]]]:
    """Each point of the sweep, and the parameters' values there."""
    model = study.model
    if not parameters:
        raise StudyError("name at least one")
    require_sweepable(study, parameters)
    if "parameter" in study.sweep.columns:
        raise StudyError("the result has a dimension 'parameter', so rename the one that is swept")
    if drawn := model.followers(model.vary).intersection(parameters).difference(model.vary):
        raise StudyError(f"{min(drawn)} follows a draw of [vary]; name what that draw reads")
    fixed = replace(model, vary={}, parameters=dict.fromkeys(model.vary, 1) | {**model.parameters})
    for index in np.ndindex(*study.sweep.shape):
        values = parameter_values(fixed, point := study.sweep.point(index))
        for name in parameters:
            if not 0 < abs(values[name]) < math.inf:
                raise StudyError(f"{name} is {values[name]:g}, which has no finite logarithm")
        yield point, {name: float(values[name]) for name in parameters}


def _unrounded(study: Study, parameters: tuple[str, ...]) -> Study:
    """With common streams. A start that is to move is rounded at random, which keeps its mean."""
    model, moved = study.model, study.model.followers(parameters)

    def at_random(amount: Expression | None) -> Expression | None:
        if amount is None or names(amount).isdisjoint(moved):
            return amount
        return Call("floor", (Call("add", (amount, Call("uniform", (Number(0), Number(1))))),))

    species = [
        s
        if has_remainder(model, s)
        else replace(s, initial=at_random(s.initial), total=at_random(s.total))
        for s in model.species
    ]
    run = replace(study.run, streams="common", precision=None)
    return replace(study, model=replace(model, species=species), run=run)


def _warn_of_jumps(study: Study, parameters: tuple[str, ...]) -> None:
    """A count's level moves in whole numbers, so a small step may change nothing, or much."""
    model = study.model
    for name in parameters:
        moved = model.followers([name])
        for key, expression, _ in study_uses(study):
            if expression is None or key.endswith((".initial", ".total")):
                continue
            held = [expression] if key.endswith(".count") else []
            calls = (node for node in walk(model.written_out(expression)) if isinstance(node, Call))
            jumps = [c for c in calls if c.function in _JUMPS and "time" not in names(c)]
            if any(names(jump) & moved for jump in [*jumps, *held]):
                warn(
                    f"{name} enters {key} through a comparison or a rounding, so the statistic "
                    "changes in jumps. Its slope means little unless the step spans many of them"
                )
                break


def _run_pairs(context: RunContext, caller: Caller, batch: Batch, observed: Observed) -> np.ndarray:
    result = context.simulator().simulate(batch, caller.interrupted)
    for failure in result.failures:
        point = {key: float(values[failure.point]) for key, values in batch.points.items()}
        raise RunError(f"{name_run(point, failure.realisation)}: {failure.message}")
    varied = {context.varied[name]: values for name, values in result.varied.items()}
    arrays = {**result.variables, **result.observables, **result.first_times, **varied}
    return observed.values(arrays)
