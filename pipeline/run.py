"""Running a study: in memory, lazily, or on a store."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.models.description.variables import KEPT_REALISATION, REALISATION, SAMPLE
from thetasweep.models.errors import StudyError
from thetasweep.models.study import Study
from thetasweep.pipeline import setup
from thetasweep.pipeline.dataset.coordinates import ENDED_BY_STOP
from thetasweep.pipeline.dataset.schema import Schema, describe
from thetasweep.pipeline.errors import PointFailure, RunError, list_failures, list_faults
from thetasweep.pipeline.execution import memory
from thetasweep.pipeline.execution.context import Reducers, RunContext
from thetasweep.pipeline.execution.dispatch import Dispatch, Results
from thetasweep.pipeline.execution.executors import Executor
from thetasweep.pipeline.execution.long_runs import check_interval
from thetasweep.pipeline.execution.preparation import prepare_workers
from thetasweep.pipeline.execution.reduce import describe_unsimulated
from thetasweep.pipeline.fingerprint import Fingerprint
from thetasweep.pipeline.in_memory import MemoryResults, RaggedResults
from thetasweep.pipeline.progress import Progress
from thetasweep.pipeline.starts import with_start
from thetasweep.pipeline.store import open as reading
from thetasweep.pipeline.store.backend import SCRATCH, Backend, delete_matching, locate
from thetasweep.pipeline.store.format import layout
from thetasweep.pipeline.store.format.layout import Store
from thetasweep.pipeline.store.format.manifest import Unreadable
from thetasweep.pipeline.store.writing import extend, streams
from thetasweep.pipeline.store.writing.chunks import Chunks
from thetasweep.pipeline.store.writing.commit import StoreWriter
from thetasweep.pipeline.store.writing.lock import Lock
from thetasweep.pipeline.store.writing.ragged import RaggedWriter
from thetasweep.pipeline.store.writing.repair import Repair, StoreFaults, restore_layout
from thetasweep.pipeline.units import Block

if TYPE_CHECKING:
    import xarray as xr


def run_in_memory(
    study: Study,
    executor: Executor,
    *,
    realisations: range | None = None,
    reduce: Reducers | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Run a study's realisations, or else the given ones, and return their dataset."""
    reduce, progress = setup.checked_reducers(reduce), progress or Progress(False)
    study = setup.with_seed(with_start(setup.recording(study, reduce), realisations), None)
    if realisations is not None and (not realisations or realisations.step != 1):
        raise ValueError(f"expected consecutive realisations, not {realisations}")
    schema = setup.first_schema(study, realisations)
    context = RunContext.of(schema, reduce)
    width = prepare_workers(executor, schema, context, progress)
    if reduce:
        found = setup.tried_reductions(schema, reduce, executor, progress)
        schema = setup.with_reductions(schema, found)
        context = RunContext.of(schema, reduce)
        memory.check_run(schema, context, executor.local_slots)
    rule = setup.stopping_rule(context)
    results = RaggedResults(schema, rule) if rule else MemoryResults(schema)
    try:
        failures = Dispatch(schema, context, executor, results, progress).run(width)
    except RunError as error:
        error.dataset = reading.masked(results.dataset())
        raise
    if failures:
        raise _failed(failures, results.dataset())
    return results.dataset()


def run_lazily(study: Study, slots: int, reduce: Reducers | None = None) -> xr.Dataset:
    """A dataset of Dask arrays, in tasks that suit so many cores. Nothing is simulated."""
    from thetasweep.pipeline.lazy import lazy_dataset

    if study.run.precision:
        raise StudyError(
            "lazy=True cannot be combined with run.precision: a graph needs to know the number of "
            "realisations beforehand"
        )
    reduce = setup.checked_reducers(reduce)
    schema = setup.first_schema(setup.with_seed(with_start(setup.recording(study, reduce)), None))
    if reduce:
        found = describe_unsimulated(RunContext.of(schema, reduce), setup.trial_batches(schema)[0])
        schema = setup.with_reductions(schema, found)
    return lazy_dataset(schema, RunContext.of(schema, reduce), slots)


def run_on_store(
    study: Study,
    out: str | os.PathLike[str],
    executor: Executor,
    *,
    reduce: Reducers | None = None,
    overwrite: bool = False,
    verify: bool = False,
    progress: Progress | None = None,
    checkpoint: float | None = None,
    on_laid_out: Callable[[], object] = lambda: None,
) -> xr.Dataset:
    """Do whatever part of a study its store lacks, and return the study's part of the store.

    `on_laid_out` is called once the store is this study's, so that a later run would resume it.
    """
    reduce, progress = setup.checked_reducers(reduce), progress or Progress(False)
    study = with_start(setup.recording(study, reduce))
    check_interval(checkpoint)
    with reading.storage_faults("use", out):
        backend = locate(out)
        old = _store_to_resume(backend, overwrite)
        seeded, schema = _seed_and_schema(old, study, reduce)
        damage = StoreFaults(old, verify) if old else None
        is_complete = damage and damage.is_finished and not damage.faults
        if old and is_complete and not reduce and _holds(old, schema):
            progress.remark("The store holds all of this study already.")
            return _part(old, schema, seeded, {})
        with Lock(backend, progress.note) as lock:
            now = _store_to_resume(backend, overwrite)
            if now != old or (damage and damage.faults):  # another run may have been writing
                old, damage = now, StoreFaults(now, verify) if now else None
                seeded, schema = _seed_and_schema(old, study, reduce)
            run = _StoreRun(backend, schema, reduce, executor, lock, progress)
            current = run.lay_out(old, damage)
            on_laid_out()
            return run.fill(current, seeded, old is None, checkpoint)


@dataclass
class _StoreRun:
    """The steps of a run that holds a store's lock."""

    backend: Backend
    schema: Schema
    reduce: Reducers
    executor: Executor
    lock: Lock
    progress: Progress

    def __post_init__(self) -> None:
        given = self.executor, self.schema, self._context(), self.progress
        self._width = functools.cache(functools.partial(prepare_workers, *given))

    def lay_out(self, old: Store | None, damage: StoreFaults | None) -> Store:
        """Repair and extend the store, or create it."""
        reduce, is_same = self.reduce, old and _holds(old, self.schema)
        if old and damage and not (is_same and (damage.is_finished or damage.faults)):
            extend.check_can_add(old)
        if reduce or not is_same:
            self._width()  # check the workers before the store is changed
        if reduce:
            # Taken before any call, which might change what a function holds.
            codes = {name: Fingerprint(f).digest for name, f in reduce.items()}
            trial = setup.tried_reductions(self.schema, reduce, self.executor, self.progress)
            found = [replace(r, fingerprint=codes[r.variable.name]) for r in trial]
            self.schema = setup.with_reductions(self.schema, found)
        if old:
            extend.check_same_arrays(old, self.schema)
        self.lock.check()
        delete_matching(self.backend, SCRATCH, ".*")  # the half-written files of a killed run
        if old and damage and damage.faults:
            old = self._repair(old, damage)
            if not damage.is_finished:
                extend.check_can_add(old)
        if old:
            extend.check_streams_are_certain(old)
        current = layout.lay_out(self.backend, self.schema, old)
        added = current.manifest
        if too_small := sorted(set(added.other_nodes) - set(added.fitting_nodes())):
            self.progress.note(
                f"The store has outgrown {', '.join(too_small)}, which another program added. The "
                "files are kept, but are no longer part of the dataset."
            )
        return current

    def fill(
        self, current: Store, study: Study, is_new: bool, checkpoint: float | None
    ) -> xr.Dataset:
        """Simulate what the store lacks of a study."""
        schema, chunks, progress = self.schema, self._chunks(current), self.progress
        indices, context, lock = extend.indices_in(schema.study, study), self._context(), self.lock
        writer: StoreWriter
        if rule := setup.stopping_rule(context):
            writer = RaggedWriter(current, chunks, lock, indices, is_new, rule, self._grown)
        else:
            writer = StoreWriter(current, chunks, lock, indices, study.run.realisations, is_new)
        wanted, kept = int(writer.wanted.sum()), int(writer.earlier.sum())
        if kept == wanted:
            progress.remark("The store holds all of this study.")
        elif kept:
            share = "" if rule else f" of the {wanted:,}"
            progress.remark(f"The store holds {kept:,}{share} realisations already.")
        if discarded := writer.discarded:
            progress.note(f"Discarded checkpoints, damaged or from other code: {discarded:,}.")
        if resumed := sum(len(paused.stage.positions) for paused in writer.paused):
            progress.remark(f"Realisations that go on from a checkpoint: {resumed:,}.")
        failures = []
        if kept < wanted:
            if reason := streams.other_numbers(current):
                progress.note(
                    f"The store began in another release: {reason}. What is added comes from the "
                    "same process, but the whole will not be a fresh run's, bit for bit."
                )
            saved = writer.checkpoints
            context = replace(
                context, chunks=chunks, checkpoints=saved, checkpoint_seconds=checkpoint
            )
            with _attaching_dataset(writer, schema, study):
                failures = self._dispatch(context, writer)
        current = writer.store
        is_shorter = not rule and study.run.realisations < current.realisations
        is_part = is_shorter or not writer.wanted.all()
        gaps = current.gaps() if failures or is_part else {}
        dataset = _part(current, schema, study, gaps)
        if failures:
            raise _failed(failures, dataset)
        if gaps:
            progress.note("This study is finished, but the store holds a larger one that is not.")
        return dataset

    def _repair(self, old: Store, damage: StoreFaults) -> Store:
        self.progress.note(f"Repairing the store:\n{list_faults(damage.faults)}")
        added = set(old.manifest.other_nodes)
        old = restore_layout(old, self.schema, damage.layout, self.lock)
        if mislabelled := sorted(added - set(old.manifest.other_nodes)):
            self.progress.note(
                f"Another program added {', '.join(mislabelled)}, and changed the store's labels. "
                "The files are kept, but are no longer part of the dataset."
            )
        repair = Repair(old, self._chunks(old), self.lock, damage.blocks)
        repair.restore_derived()
        if repair.wanted.any():
            if reason := streams.other_numbers(old):
                raise repair.refusal(reason)
            self._dispatch(self._context(), repair)
        return old

    def _dispatch(self, context: RunContext, results: Results) -> list[PointFailure]:
        width = self._width()
        return Dispatch(self.schema, context, self.executor, results, self.progress).run(width)

    def _context(self) -> RunContext:
        context = RunContext.of(self.schema, self.reduce)
        return replace(context, backend=self.backend, claim=self.lock.key)

    def _chunks(self, of: Store) -> Chunks:
        return Chunks(of, self.schema.study.run.end_reasons)

    def _grown(self, store: Store, realisations: int) -> Store:
        memory.check_realisations(realisations)
        schema = Schema(self.schema.study, self.schema.reductions, range(realisations))
        return layout.lay_out(self.backend, schema, store)


def _store_to_resume(backend: Backend, overwrite: bool) -> Store | None:
    try:
        old = layout.find(backend)
    except Unreadable:
        if not overwrite:
            raise
    return None if overwrite else old


def _seed_and_schema(old: Store | None, study: Study, reduce: Reducers) -> tuple[Study, Schema]:
    """The study with its seed, and the schema of all that the store will hold."""
    if old is None:
        study = setup.with_seed(study, None)
        return study, setup.first_schema(study)
    if not old.attributes:
        raise StudyError(reading.lost_attributes(old))
    study = setup.with_seed(study, old.attributes["seed"])
    extend.check_same_study(old, study, list(reduce))
    whole = extend.union(old, study)
    return study, setup.first_schema(whole, range(old.realisations) if old.is_ragged else None)


def _holds(old: Store, schema: Schema) -> bool:
    """Whether the store already has room for every run of the schema."""
    has_room = old.arrays["done"].shape == (*schema.sweep_shape, len(schema.realisations))
    return has_room and (not old.is_ragged or old.stops_as(describe(schema.study)["study"]))


def _part(
    current: Store, schema: Schema, study: Study, gaps: Mapping[Block, np.ndarray]
) -> xr.Dataset:
    """What a study asked for, in its own order, out of a store that may hold more."""
    dataset = reading.lazy_dataset(current, gaps)
    indices = dict(zip(schema.sweep_dims, extend.indices_in(schema.study, study), strict=True))
    realisations = study.run.realisations
    if current.is_ragged:
        sizes = dataset["sample_size"].isel({dim: list(at) for dim, at in indices.items()})
        realisations = max(int(sizes.max()), 1)
    indices[REALISATION] = range(realisations)
    if kept := dataset.sizes.get(KEPT_REALISATION):
        indices[KEPT_REALISATION] = range(min(kept, realisations))
    selection = {
        dim: slice(len(index)) if isinstance(index, range) else index
        for dim, index in indices.items()
        if len(index) < dataset.sizes[dim]
        or not (isinstance(index, range) or list(index) == sorted(index))
    }
    dims = [schema.labels.get(key, SAMPLE) for key in study.sweep]
    dataset = dataset.isel(selection)
    for key, values in study.sweep.items():  # which may differ from the store's in their last bits
        axis = dataset[schema.labels.get(key, SAMPLE)]
        if isinstance(values, tuple) and tuple(axis.values) != values:
            dataset = dataset.assign_coords({axis.name: (axis.dims, list(values), axis.attrs)})
    if dims != list(schema.sweep_dims):
        ours = [name for name in dataset.data_vars if name in current.arrays]
        ours += dataset.coords.keys() & {ENDED_BY_STOP}
        transposed = {name: dataset.variables[name].transpose(*dims, ...) for name in ours}
        dataset = dataset.assign(transposed)
    return dataset.assign_attrs(describe(study))


@contextlib.contextmanager
def _attaching_dataset(writer: StoreWriter, schema: Schema, study: Study) -> Iterator[None]:
    """Raise an error in the middle of a run as a RunError that holds the finished work."""
    try:
        try:
            yield
        except OSError as error:
            location = writer.store.backend.location
            raise RunError(f"cannot write to {location}: {error.strerror or error}") from error
    except RunError as error:
        with contextlib.suppress(Exception):  # the store itself may be what failed
            error.dataset = reading.masked(_part(writer.store, schema, study, writer.store.gaps()))
        raise


def _failed(failures: list[PointFailure], dataset: xr.Dataset) -> RunError:
    return RunError(list_failures(failures), reading.masked(dataset), failures)
