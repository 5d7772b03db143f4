"""What a worker does: simulate for about a set time, then hand back the results and the rest.

Nobody knows the cost of a point beforehand, so a task starts with a small batch, lets each next one
grow, and stops when its time is up.
"""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from thetasweep.kernels.batch import Batch, BatchResult, Interrupted
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.job import Job
from thetasweep.pipeline.ledger import Part, RowFailure
from thetasweep.pipeline.reduction import reduced_values
from thetasweep.pipeline.storage import SCRATCH
from thetasweep.pipeline.work import Piece, Work, without_rows


def largest_batch(measured: int) -> int:
    """How many cells may be risked once the cost of so many is known. A few may have been lucky."""
    return measured * (16 if measured < 16 else 128)


@dataclass(frozen=True)
class Task:
    work: Work
    values: dict[str, np.ndarray]  # of each swept key, at each of the work's rows
    sampled: bool  # whether the rows are those of a table
    first_cells: int  # the size of the first batch
    seconds: float

    def batch(self, job: Job, work: Work) -> Batch:
        rows = np.searchsorted(self.work.rows, work.rows)
        span, first = work.realisations, job.first_realisation
        assert job.run.seed is not None
        return Batch(
            job.run.seed,
            range(first + span.start, first + span.stop),
            {key: column[rows] for key, column in self.values.items()},
            work.rows if self.sampled else None,
            all_counts=bool(job.reduce),
        )


@dataclass
class Outcome:
    parts: list[Part] = field(default_factory=list)
    failures: list[RowFailure] = field(default_factory=list)
    left: list[Work] = field(default_factory=list)
    warnings: dict[str, str] = field(default_factory=dict)
    cells: int = 0  # how many were tried
    cost: float = 0.0  # seconds for each cell of the largest batch


def prepare(job: Job, interrupted: Callable[[], bool]) -> int:
    """Compile, and return how many cells a batch runs for the price of one."""
    return job.simulator().width


def check_store(job: Job, interrupted: Callable[[], bool]) -> None:
    if job.storage:
        _check_claim(job)
        trial = f"{SCRATCH}/{uuid.uuid4().hex}"
        job.storage.put(trial, b"")  # the store may be read-only here
        job.storage.delete(trial)


def run_task(job: Job, interrupted: Callable[[], bool], task: Task) -> Outcome:
    _check_claim(job)
    simulator = job.simulator()
    outcome = Outcome(left=[task.work])
    deadline = time.perf_counter() + task.seconds
    cells, largest = max(task.first_cells, simulator.width), 0
    while outcome.left and cells >= simulator.width:
        if interrupted():
            raise Interrupted
        began = time.perf_counter()
        work, rest = outcome.left[0].split(cells)
        outcome.left[:1] = rest
        batch = task.batch(job, work)
        _collect(job, work, batch, simulator.simulate(batch, interrupted), outcome)
        now = time.perf_counter()
        if work.cells >= largest:
            largest, outcome.cost = work.cells, (now - began) / work.cells
        cells = min(int((deadline - now) / max(outcome.cost, 1e-12)), largest_batch(outcome.cells))
        cells -= cells % simulator.width
    return outcome


def _collect(job: Job, work: Work, batch: Batch, result: BatchResult, outcome: Outcome) -> None:
    outcome.cells += work.cells
    outcome.warnings |= result.warnings
    good: slice | np.ndarray = slice(None)
    if result.failures:
        failures = [
            RowFailure(int(work.rows[f.point]), f.realisation - job.first_realisation, f.message)
            for f in result.failures
        ]
        outcome.failures += failures
        outcome.left = without_rows(outcome.left, [f.row for f in failures])
        good = np.delete(np.arange(len(work.rows)), [f.point for f in result.failures])
        work = work.only(good)
        if not work.cells:
            return
    pieces = [
        Piece(name, Work(work.block, work.rows, work.realisations[: values.shape[1]]), values)
        for name, values in _values(job, batch, result, good)
        if values.shape[1]
    ]
    if job.tiles:
        _check_claim(job)
        pieces = [left for piece in pieces for left in job.tiles.write_whole(piece)]
    # Rows that share a batch share its time in proportion to their events.
    effort = result.variables["events"][good].sum(axis=1) + len(work.realisations)
    sums = {name: values[good] for name, values in result.sums.items()}
    outcome.parts.append(Part(work, pieces, sums, result.cpu_time * (effort / effort.sum())))


def _values(
    job: Job, batch: Batch, result: BatchResult, good: slice | np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    varied = {job.varied[name]: values for name, values in result.varied.items()}
    everything = {**result.variables, **result.observables, **result.first_times, **varied}
    if job.reduce:
        counts = everything.pop("counts")
        yield from reduced_values(job, batch, counts, good)
        if job.record.counts:
            kept = job.record.counts_realisations or batch.realisations.stop
            everything["counts"] = counts[:, : max(kept - batch.realisations.start, 0)]
    for name, values in everything.items():
        yield name, values[good]


def _check_claim(job: Job) -> None:
    """A worker that cannot see the run's lock has another disk, or its run is over."""
    if job.storage and job.storage.get(job.claim) is None:
        raise RunError(
            f"it cannot reach the store {job.storage.location}. Every worker needs the "
            "store at the same path, on a shared file system, or at an s3:// address"
        )
