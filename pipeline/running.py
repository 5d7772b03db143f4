"""Running a study, in memory or on a store."""

from __future__ import annotations

import contextlib
import functools
import itertools
import os
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.kernels.batch import Batch
from thetasweep.models.errors import StudyError
from thetasweep.models.study import Record, Study
from thetasweep.pipeline import extension, limits, reading, store
from thetasweep.pipeline.driver import drive, prepare_workers, wait_for
from thetasweep.pipeline.errors import PointFailure, RunError, list_failures
from thetasweep.pipeline.executors import Executor
from thetasweep.pipeline.grid import SAMPLE, Grid, point_values
from thetasweep.pipeline.job import Job, Reducers
from thetasweep.pipeline.lock import Lock
from thetasweep.pipeline.memory import MemoryResults
from thetasweep.pipeline.progress import Progress
from thetasweep.pipeline.reduction import try_reducers
from thetasweep.pipeline.schema import Schema, describe
from thetasweep.pipeline.storage import Storage, locate
from thetasweep.pipeline.store import Store
from thetasweep.pipeline.tiles import Tiles
from thetasweep.pipeline.variables import KEPT_REALISATION, REALISATION
from thetasweep.pipeline.work import Work
from thetasweep.pipeline.writer import StoreWriter

if TYPE_CHECKING:
    import xarray as xr

TRIAL_POINTS = 64  # where `reduce` may be tried, in case the first ones fail


def run_in_memory(
    study: Study,
    executor: Executor,
    *,
    realisations: range | None = None,
    reduce: Reducers | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Run a study's realisations, or else the given ones, and return their dataset."""
    reduce, progress = _checked(reduce), progress or Progress(False)
    study = _seeded(_recording(study, reduce), None)
    if realisations is not None and (not realisations or realisations.step != 1):
        raise ValueError(f"expected consecutive realisations, not {realisations}")
    schema = _schema(study, executor, realisations)
    limits.check_whole_result(schema)
    job = Job.of(schema, reduce)
    width = prepare_workers(executor, job, progress)
    if reduce:
        schema = _with_reductions(schema, reduce, executor, progress)
        limits.check_whole_result(schema)
        job = Job.of(schema, reduce)
    results = MemoryResults(schema)
    try:
        failures = drive(schema, job, width, executor, results, progress)
    except RunError as error:
        error.dataset = reading.masked(results.dataset())
        raise
    if failures:
        raise _failed(failures, results.dataset())
    return results.dataset()


def run_on_store(
    study: Study,
    out: str | os.PathLike[str],
    executor: Executor,
    *,
    reduce: Reducers | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Do whatever part of a study its store lacks, and return the study's part of the store."""
    reduce, progress = _checked(reduce), progress or Progress(False)
    study = _recording(study, reduce)
    with reading.storage_faults("use", out):
        storage = locate(out)
        old, seeded, whole = _fit(storage, study, reduce, overwrite)
        schema = _schema(whole, executor)
        if old and not reduce and _holds(old, schema) and old.is_finished():
            progress.note("The store holds all of this study already.")
            return _part(old, schema, seeded)
        with Lock(storage, progress.note) as lock:
            if (now := store.find(storage)) != old and not overwrite:  # another run came between
                old, seeded, whole = _fit(storage, study, reduce, overwrite)
                schema = _schema(whole, executor)
            if now is None and store.has_ledgers(storage) and not overwrite:
                raise StudyError(
                    f"{storage.location} holds results but has lost its zarr.json; restore that, "
                    "or start again with --overwrite (overwrite=True in Python)"
                )
            return _extend(storage, old, schema, seeded, reduce, executor, lock, progress)


def _extend(
    storage: Storage,
    old: Store | None,
    schema: Schema,
    study: Study,
    reduce: Reducers,
    executor: Executor,
    lock: Lock,
    progress: Progress,
) -> xr.Dataset:
    if old and not (_holds(old, schema) and old.is_finished()):
        extension.check_can_add(old)
    job = replace(Job.of(schema, reduce), storage=storage, claim=lock.key)
    width = functools.cache(functools.partial(prepare_workers, executor, job, progress))
    if reduce or not (old and _holds(old, schema)):
        width()  # a worker that is unfit must leave the store as it was
    if reduce:
        schema = _with_reductions(schema, reduce, executor, progress)
        if old:
            extension.check_same_reductions(old, schema)
    lock.check()
    store.drop_drafts(storage)
    if old is None:
        store.clear(storage)
    current = store.lay_out(storage, schema, old)
    tiles = Tiles(storage, current.grid, current.arrays, study.run.end_reasons)
    indices = extension.indices_in(schema.study, study)
    writer = StoreWriter(current, tiles, lock, indices, study.run.realisations, old is None)
    if kept := writer.wanted - writer.missing:
        progress.note(f"The store holds {kept:,} of the {writer.wanted:,} realisations already.")
    failures = []
    if writer.missing:
        job = replace(Job.of(schema, reduce), storage=storage, claim=lock.key, tiles=tiles)
        with _carrying_dataset(current, schema, study):
            failures = drive(schema, job, width(), executor, writer, progress)
    dataset = _part(current, schema, study)
    if failures:
        raise _failed(failures, dataset)
    if writer.wanted < current.grid.points * current.realisations and not current.is_finished():
        progress.note("This study is finished, but the store holds a larger one that is not.")
    return dataset


def _fit(
    storage: Storage, study: Study, reduce: Reducers, overwrite: bool
) -> tuple[Store | None, Study, Study]:
    """The store to go on from, the study with its seed, and the study that the store will hold."""
    old = store.find(storage)
    if old is None or overwrite:
        study = _seeded(study, None)
        return None, study, study
    study = _seeded(study, old.attributes["seed"])
    extension.check_same_study(old, study, list(reduce))
    return old, study, extension.union(old, study)


def _holds(old: Store, schema: Schema) -> bool:
    return old.arrays["done"].shape == (*schema.sweep_shape, len(schema.realisations))


def _part(current: Store, schema: Schema, study: Study) -> xr.Dataset:
    """What a study asked for, in its own order, out of a store that may hold more."""
    dataset = reading.lazy_dataset(current.storage)
    indices = dict(zip(schema.sweep_dims, extension.indices_in(schema.study, study), strict=True))
    indices[REALISATION] = range(study.run.realisations)
    if kept := dataset.sizes.get(KEPT_REALISATION):
        indices[KEPT_REALISATION] = range(min(kept, study.run.realisations))
    selection = {
        dim: slice(len(index)) if isinstance(index, range) else index
        for dim, index in indices.items()
        if len(index) < dataset.sizes[dim]
        or not (isinstance(index, range) or list(index) == sorted(index))
    }
    dims = [schema.labels.get(key, SAMPLE) for key in study.sweep]
    dataset = dataset.isel(selection)
    if dims != list(schema.sweep_dims):
        dataset = dataset.assign({n: v.transpose(*dims, ...) for n, v in dataset.data_vars.items()})
    return dataset.assign_attrs(describe(study))


@contextlib.contextmanager
def _carrying_dataset(current: Store, schema: Schema, study: Study) -> Iterator[None]:
    """A fault in the middle of a run is a RunError that carries what was done."""
    try:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot write to {current.storage.location}: {error.strerror or error}"
            ) from error
    except RunError as error:
        with contextlib.suppress(Exception):  # the store itself may be what failed
            error.dataset = reading.masked(_part(current, schema, study))
        raise


def _failed(failures: list[PointFailure], dataset: xr.Dataset) -> RunError:
    return RunError(list_failures(failures), reading.masked(dataset), failures)


def _schema(study: Study, executor: Executor, realisations: range | None = None) -> Schema:
    limits.check_realisations(len(realisations or range(study.run.realisations)))
    schema = Schema(study, realisations=realisations)
    limits.check_one_point(schema, executor.local_slots)
    return schema


def _with_reductions(
    schema: Schema, reduce: Reducers, executor: Executor, progress: Progress
) -> Schema:
    limits.check_counts(schema.study)
    job, sweep = Job.of(schema, reduce), schema.study.sweep
    assert job.run.seed is not None
    batches = []
    for block in itertools.islice(
        Grid(schema.sweep_dims, schema.sweep_shape).blocks(), TRIAL_POINTS
    ):
        work = Work(block, np.array([block.first_row]), range(1))
        rows = work.rows if SAMPLE in sweep else None
        batches.append(Batch(job.run.seed, range(1), point_values(sweep, work), rows, True))
    trial = executor.submit("thetasweep reduce", try_reducers, job, batches)
    [reductions] = wait_for(executor, [trial], progress)
    extended = Schema(schema.study, reductions, schema.realisations)
    if renamed := set(schema.labels.values()) - set(extended.labels.values()):
        raise StudyError(f"reduce: '{min(renamed)}' is a swept parameter; choose another name")
    return extended


def _checked(reduce: Reducers | None) -> Reducers:
    if reduce is None:
        return {}
    if not isinstance(reduce, Mapping) or not all(map(callable, reduce.values())):
        raise StudyError('reduce must map names to functions, as in reduce={"distance": fn}')
    for name in reduce:
        if not (isinstance(name, str) and name.isidentifier()):
            raise StudyError(f"reduce: {name!r} cannot name a variable; use letters, digits and _")
    return dict(reduce)


def _recording(study: Study, reduce: Reducers) -> Study:
    """`reduce` takes the place of the default record, which is every count."""
    if reduce and study.record == Record(study.record.species, counts=True):
        return replace(study, record=replace(study.record, counts=False))
    return study


def _seeded(study: Study, stored: int | None) -> Study:
    if study.run.seed is not None:
        return study
    seed = secrets.randbelow(2**53) if stored is None else stored
    return replace(study, run=replace(study.run, seed=seed))
