"""Completing a study before it runs: its record, its seed, its reductions and its schema."""

import copy
import functools
import itertools
import secrets
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from thetasweep.kernels.batch import Batch
from thetasweep.models.description.record import Record
from thetasweep.models.description.variables import SAMPLE
from thetasweep.models.errors import StudyError
from thetasweep.models.parsing.convert import set_fields
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.schema import Reduction, Schema
from thetasweep.pipeline.dataset.selection import recording_observable
from thetasweep.pipeline.execution import memory
from thetasweep.pipeline.execution.context import Reducers, RunContext
from thetasweep.pipeline.execution.executors import Executor
from thetasweep.pipeline.execution.preparation import wait_for
from thetasweep.pipeline.execution.reduce import try_reducers
from thetasweep.pipeline.progress import Progress
from thetasweep.pipeline.stopping import FIRST_LOOK, StoppingRule
from thetasweep.pipeline.units import Grid, Span

TRIAL_POINTS = 64  # where `reduce` may be tried, in case the first ones fail


def first_schema(study: Study, realisations: range | None = None) -> Schema:
    """In a run to a precision, it has only the realisations that the points begin with."""
    most = study.run.realisations
    realisations = realisations or range(min(most, FIRST_LOOK) if study.run.precision else most)
    memory.check_realisations(len(realisations))
    return Schema(study, realisations=realisations)


def stopping_rule(context: RunContext) -> StoppingRule | None:
    run, observed = context.run, context.observed
    if not (run.precision and observed):
        return None
    return StoppingRule(run.precision, run.realisations, observed.is_condition)


def tried_reductions(
    schema: Schema, reduce: Reducers, executor: Executor, progress: Progress
) -> list[Reduction]:
    job = functools.partial(try_reducers, batches=trial_batches(schema))
    trial = executor.submit("thetasweep reduce", job, RunContext.of(schema, reduce))
    return wait_for(executor, [trial], progress)[0]


def trial_batches(schema: Schema) -> list[Batch]:
    """One realisation at each of the first points."""
    study, dims, batches = schema.study, schema.sweep_dims, []
    assert study.run.seed is not None
    grid = Grid(dims, schema.sweep_shape, dims.index(SAMPLE) if SAMPLE in dims else None)
    for block in itertools.islice(grid.blocks(), TRIAL_POINTS):
        span = Span(block, np.array([block.first_row]), range(1))
        rows = span.rows if grid.is_sampled else None
        batches.append(Batch(study.run.seed, range(1), grid.values(study.sweep, span), rows, True))
    return batches


def with_reductions(schema: Schema, reductions: list[Reduction]) -> Schema:
    extended = Schema(schema.study, reductions, schema.realisations)
    if renamed := set(schema.labels.values()) - set(extended.labels.values()):
        raise StudyError(f"reduce: '{min(renamed)}' is a swept parameter; choose another name")
    return extended


def checked_reducers(reduce: Reducers | None) -> Reducers:
    if reduce is None:
        return {}
    if not isinstance(reduce, Mapping) or not all(map(callable, reduce.values())):
        raise StudyError('reduce must map names to functions, as in reduce={"distance": fn}')
    for name in reduce:
        if not (isinstance(name, str) and name.isidentifier()):
            raise StudyError(f"reduce: {name!r} cannot name a variable; use letters, digits and _")
    return dict(reduce)


def recording(study: Study, reduce: Reducers) -> Study:
    """`reduce` takes the place of the default record, which is every count."""
    if reduce and (copies := study.record.population):
        raise StudyError(f"reduce cannot be combined with [{copies.KEY}], which records no counts")
    if reduce and study.record == Record(study.record.species, counts=True):
        study = replace(study, record=replace(study.record, counts=False))
    return recording_observable(study)


def new_seed() -> int:
    """It is small enough for any reader of JSON to hold exactly."""
    return secrets.randbelow(2**53)


def with_seed(study: Study, stored: int | None) -> Study:
    if study.run.seed is not None:
        return study
    seed = new_seed() if stored is None else stored
    seeded, run = copy.copy(study), copy.copy(study.run)  # `replace` would check all of it again
    set_fields(run, seed=seed)
    set_fields(seeded, run=run)
    return seeded
