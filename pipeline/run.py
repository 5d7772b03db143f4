"""Running a study, in memory or on a store."""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.kernels.batch import Batch
from thetasweep.models.description.record import Record
from thetasweep.models.description.variables import KEPT_REALISATION, REALISATION, SAMPLE
from thetasweep.models.errors import StudyError
from thetasweep.models.parsing.convert import set_fields
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.coordinates import ENDED_BY_STOP
from thetasweep.pipeline.dataset.schema import Schema, describe
from thetasweep.pipeline.errors import PointFailure, RunError, list_failures, list_faults
from thetasweep.pipeline.execution import memory
from thetasweep.pipeline.execution.context import Reducers, RunContext
from thetasweep.pipeline.execution.dispatch import drive
from thetasweep.pipeline.execution.executors import Executor
from thetasweep.pipeline.execution.long_runs import check_interval
from thetasweep.pipeline.execution.preparation import prepare_workers, wait_for
from thetasweep.pipeline.execution.reduce import try_reducers
from thetasweep.pipeline.fingerprint import Fingerprint
from thetasweep.pipeline.in_memory import MemoryResults
from thetasweep.pipeline.progress import Progress
from thetasweep.pipeline.starts import with_start
from thetasweep.pipeline.store import open as reading
from thetasweep.pipeline.store.backend import SCRATCH, Backend, delete_matching, locate
from thetasweep.pipeline.store.format import layout
from thetasweep.pipeline.store.format.layout import Store
from thetasweep.pipeline.store.format.manifest import Unreadable
from thetasweep.pipeline.store.format.zarr_array import Kind
from thetasweep.pipeline.store.writing import extend, streams
from thetasweep.pipeline.store.writing.chunks import Chunks
from thetasweep.pipeline.store.writing.commit import StoreWriter
from thetasweep.pipeline.store.writing.lock import Lock
from thetasweep.pipeline.store.writing.repair import Repair, StoreFaults, restore_layout
from thetasweep.pipeline.units import Block, Grid, Span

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
    study = _seeded(with_start(_recording(study, reduce), realisations), None)
    if realisations is not None and (not realisations or realisations.step != 1):
        raise ValueError(f"expected consecutive realisations, not {realisations}")
    schema = _schema(study, realisations)
    context = RunContext.of(schema, reduce)
    width = prepare_workers(executor, schema, context, progress)
    if reduce:
        schema = _with_reductions(schema, reduce, executor, progress, {})
        context = RunContext.of(schema, reduce)
        memory.check_run(schema, context, executor.local_slots)
    results = MemoryResults(schema)
    try:
        failures = drive(schema, context, width, executor, results, progress)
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
    verify: bool = False,
    progress: Progress | None = None,
    checkpoint: float | None = None,
    on_laid_out: Callable[[], object] = lambda: None,
) -> xr.Dataset:
    """Do whatever part of a study its store lacks, and return the study's part of the store.

    `on_laid_out` is called once the store is this study's, so that a later run would resume it.
    """
    reduce, progress = _checked(reduce), progress or Progress(False)
    study = with_start(_recording(study, reduce))
    check_interval(checkpoint)
    with reading.storage_faults("use", out):
        backend = locate(out)
        old = _store_to_resume(backend, overwrite)
        seeded, schema = _seed_and_schema(old, study, reduce)
        damage = StoreFaults.of(old, verify) if old else None
        is_complete = damage and damage.is_finished and not damage.faults
        if old and is_complete and not reduce and _holds(old, schema):
            progress.note("The store holds all of this study already.")
            return _part(old, schema, seeded, {})
        with Lock(backend, progress.note) as lock:
            now = _store_to_resume(backend, overwrite)
            if now != old or (damage and damage.faults):  # another run may have been writing
                old, damage = now, StoreFaults.of(now, verify) if now else None
                seeded, schema = _seed_and_schema(old, study, reduce)
            run = _StoreRun(backend, schema, reduce, executor, lock, progress)
            current = run.lay_out(old, damage)
            on_laid_out()
            return run.fill(current, seeded, old is None, checkpoint)


class _StoreRun:
    """The steps of a run that holds a store's lock."""

    def __init__(
        self,
        backend: Backend,
        schema: Schema,
        reduce: Reducers,
        executor: Executor,
        lock: Lock,
        progress: Progress,
    ) -> None:
        self._backend, self._schema, self._reduce = backend, schema, reduce
        self._executor, self._lock, self._progress = executor, lock, progress
        self._width = functools.cache(
            functools.partial(prepare_workers, executor, schema, self._context(), progress)
        )

    def lay_out(self, old: Store | None, damage: StoreFaults | None) -> Store:
        """Repair and extend the store, or create it."""
        is_same = old and _holds(old, self._schema)
        if old and damage and not (is_same and (damage.is_finished or damage.faults)):
            extend.check_can_add(old)
        if self._reduce or not is_same:
            self._width()  # check the workers before the store is changed
        if self._reduce:
            # Taken before any call, which might change what a function holds.
            digests = {name: Fingerprint(f).digest for name, f in self._reduce.items()}
            self._schema = _with_reductions(
                self._schema, self._reduce, self._executor, self._progress, digests
            )
        if old:
            extend.check_same_arrays(old, self._schema)
        self._lock.check()
        delete_matching(self._backend, SCRATCH, ".*")  # the half-written files of a killed run
        if old and damage and damage.faults:
            old = self._repair(old, damage)
            if not damage.is_finished:
                extend.check_can_add(old)
        if old:
            extend.check_streams_are_certain(old)
        current = layout.lay_out(self._backend, self._schema, old)
        added = current.manifest
        if too_small := sorted(set(added.other_nodes) - set(added.fitting_nodes())):
            self._progress.note(
                f"The store has outgrown {', '.join(too_small)}, which another program added. The "
                "files are kept, but are no longer part of the dataset."
            )
        return current

    def fill(
        self, current: Store, study: Study, is_new: bool, checkpoint: float | None
    ) -> xr.Dataset:
        """Simulate what the store lacks of a study."""
        schema, chunks, progress = self._schema, self._chunks(current), self._progress
        indices = extend.indices_in(schema.study, study)
        writer = StoreWriter(current, chunks, self._lock, indices, study.run.realisations, is_new)
        wanted, kept = int(writer.wanted.sum()), int(writer.earlier.sum())
        if kept == wanted:
            progress.note("The store holds all of this study.")
        elif kept:
            progress.note(f"The store holds {kept:,} of the {wanted:,} realisations already.")
        if writer.discarded:
            progress.note(
                f"Discarded checkpoints, damaged or from other code: {writer.discarded:,}."
            )
        if resumed := sum(len(paused.stage.positions) for paused in writer.paused):
            progress.note(f"Realisations that go on from a checkpoint: {resumed:,}.")
        failures = []
        if kept < wanted:
            if reason := streams.other_numbers(current):
                progress.note(
                    f"The store began in another release: {reason}. What is added comes from the "
                    "same process, but the whole will not be a fresh run's, bit for bit."
                )
            context = replace(
                self._context(),
                chunks=chunks,
                checkpoints=writer.checkpoints,
                checkpoint_seconds=checkpoint,
            )
            with _attaching_dataset(current, schema, study):
                failures = drive(schema, context, self._width(), self._executor, writer, progress)
        is_part = wanted < current.grid.points * current.realisations
        gaps = current.gaps() if failures or is_part else {}
        dataset = _part(current, schema, study, gaps)
        if failures:
            raise _failed(failures, dataset)
        if gaps:
            progress.note("This study is finished, but the store holds a larger one that is not.")
        return dataset

    def _repair(self, old: Store, damage: StoreFaults) -> Store:
        self._progress.note(f"Repairing the store:\n{list_faults(damage.faults)}")
        added = set(old.manifest.other_nodes)
        old = restore_layout(old, self._schema, damage.layout, self._lock)
        if mislabelled := sorted(added - set(old.manifest.other_nodes)):
            self._progress.note(
                f"Another program added {', '.join(mislabelled)}, and changed the store's labels. "
                "The files are kept, but are no longer part of the dataset."
            )
        repair = Repair(old, self._chunks(old), self._lock, damage.blocks)
        repair.restore_derived()
        if repair.wanted.any():
            if reason := streams.other_numbers(old):
                raise repair.refusal(reason)
            drive(
                self._schema, self._context(), self._width(), self._executor, repair, self._progress
            )
        return old

    def _context(self) -> RunContext:
        context = RunContext.of(self._schema, self._reduce)
        return replace(context, backend=self._backend, claim=self._lock.key)

    def _chunks(self, of: Store) -> Chunks:
        variables = {a.name: a for a in of.arrays.values() if a.kind is not Kind.COORDINATE}
        return Chunks(self._backend, of.grid, variables, self._schema.study.run.end_reasons)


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
        study = _seeded(study, None)
        return study, _schema(study)
    if not old.attributes:
        raise StudyError(reading.lost_attributes(old))
    study = _seeded(study, old.attributes["seed"])
    extend.check_same_study(old, study, list(reduce))
    return study, _schema(extend.union(old, study))


def _holds(old: Store, schema: Schema) -> bool:
    """Whether the store already has room for every run of the schema."""
    return old.arrays["done"].shape == (*schema.sweep_shape, len(schema.realisations))


def _part(
    current: Store, schema: Schema, study: Study, gaps: Mapping[Block, np.ndarray]
) -> xr.Dataset:
    """What a study asked for, in its own order, out of a store that may hold more."""
    dataset = reading.lazy_dataset(current, gaps)
    indices = dict(zip(schema.sweep_dims, extend.indices_in(schema.study, study), strict=True))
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
    for key, values in study.sweep.items():  # which may differ from the store's in their last bits
        if (
            isinstance(values, tuple)
            and tuple((axis := dataset[schema.labels[key]]).values) != values
        ):
            dataset = dataset.assign_coords({axis.name: (axis.dims, list(values), axis.attrs)})
    if dims != list(schema.sweep_dims):
        ours = [name for name in dataset.data_vars if name in current.arrays]
        ours += dataset.coords.keys() & {ENDED_BY_STOP}
        transposed = {name: dataset.variables[name].transpose(*dims, ...) for name in ours}
        dataset = dataset.assign(transposed)
    return dataset.assign_attrs(describe(study))


@contextlib.contextmanager
def _attaching_dataset(current: Store, schema: Schema, study: Study) -> Iterator[None]:
    """Raise an error in the middle of a run as a RunError that holds the finished work."""
    try:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot write to {current.backend.location}: {error.strerror or error}"
            ) from error
    except RunError as error:
        with contextlib.suppress(Exception):  # the store itself may be what failed
            error.dataset = reading.masked(_part(current, schema, study, current.gaps()))
        raise


def _failed(failures: list[PointFailure], dataset: xr.Dataset) -> RunError:
    return RunError(list_failures(failures), reading.masked(dataset), failures)


def _schema(study: Study, realisations: range | None = None) -> Schema:
    memory.check_realisations(len(realisations or range(study.run.realisations)))
    return Schema(study, realisations=realisations)


def _with_reductions(
    schema: Schema,
    reduce: Reducers,
    executor: Executor,
    progress: Progress,
    digests: Mapping[str, str],
) -> Schema:
    context, sweep = RunContext.of(schema, reduce), schema.study.sweep
    assert context.run.seed is not None
    batches = []
    dims = schema.sweep_dims
    grid = Grid(dims, schema.sweep_shape, dims.index(SAMPLE) if SAMPLE in dims else None)
    for block in itertools.islice(grid.blocks(), TRIAL_POINTS):
        span = Span(block, np.array([block.first_row]), range(1))
        rows = span.rows if grid.is_sampled else None
        batches.append(Batch(context.run.seed, range(1), grid.values(sweep, span), rows, True))
    trial = executor.submit("thetasweep reduce", try_reducers, context, batches)
    [reductions] = wait_for(executor, [trial], progress)
    reductions = [replace(r, fingerprint=digests.get(r.variable.name, "")) for r in reductions]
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


def new_seed() -> int:
    """It is small enough for any reader of JSON to hold exactly."""
    return secrets.randbelow(2**53)


def _seeded(study: Study, stored: int | None) -> Study:
    if study.run.seed is not None:
        return study
    seed = new_seed() if stored is None else stored
    seeded, run = copy.copy(study), copy.copy(study.run)  # `replace` would check all of it again
    set_fields(run, seed=seed)
    set_fields(seeded, run=run)
    return seeded
