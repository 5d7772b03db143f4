"""What a worker does: simulate for about a set time, then hand back the results and the rest.

Nobody knows the cost of a point beforehand, so a task starts with a small batch, lets each next one
grow, and stops when its time is up.
"""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from thetasweep.kernels.batch import Batch, BatchResult, Interrupted
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.execution.context import RunContext
from thetasweep.pipeline.execution.reduce import reduced_values
from thetasweep.pipeline.store.backend import SCRATCH
from thetasweep.pipeline.units import Outcome, Part, Piece, RowFailure, Span, without_rows


def largest_batch(measured: int) -> int:
    """How many cells may be risked once the cost of so many is known. A few may have been lucky."""
    return measured * (16 if measured < 16 else 128)


@dataclass(frozen=True)
class Task:
    work: Span
    values: dict[str, np.ndarray]  # of each swept key, at each of the work's rows
    sampled: bool  # whether the rows are those of a table
    first_cells: int  # the size of the first batch
    seconds: float

    def batch(self, context: RunContext, work: Span) -> Batch:
        rows = np.searchsorted(self.work.rows, work.rows)
        span, first = work.realisations, context.first_realisation
        assert context.run.seed is not None
        return Batch(
            context.run.seed,
            range(first + span.start, first + span.stop),
            {key: column[rows] for key, column in self.values.items()},
            work.rows if self.sampled else None,
            all_counts=bool(context.reduce),
        )


def prepare(context: RunContext, interrupted: Callable[[], bool]) -> int:
    """Compile, and return how many cells a batch runs for the price of one."""
    return context.simulator().width


def check_store(context: RunContext, interrupted: Callable[[], bool]) -> None:
    if context.storage:
        _check_claim(context)
        trial = f"{SCRATCH}/{uuid.uuid4().hex}"
        context.storage.put(trial, b"")  # the store may be read-only here
        context.storage.delete(trial)


def run_task(context: RunContext, interrupted: Callable[[], bool], task: Task) -> Outcome:
    _check_claim(context)
    simulator = context.simulator()
    outcome = Outcome(left=[task.work])
    deadline = time.perf_counter() + task.seconds
    cells, largest = max(task.first_cells, simulator.width), 0
    while outcome.left and cells >= simulator.width:
        if interrupted():
            raise Interrupted
        began = time.perf_counter()
        work, rest = outcome.left[0].split(cells)
        outcome.left[:1] = rest
        batch = task.batch(context, work)
        _collect(context, work, batch, simulator.simulate(batch, interrupted), outcome)
        now = time.perf_counter()
        if work.cells >= largest:
            largest, outcome.cost = work.cells, (now - began) / work.cells
        cells = min(int((deadline - now) / max(outcome.cost, 1e-12)), largest_batch(outcome.cells))
        cells -= cells % simulator.width
    return outcome


def _collect(
    context: RunContext, work: Span, batch: Batch, result: BatchResult, outcome: Outcome
) -> None:
    outcome.cells += work.cells
    outcome.warnings |= result.warnings
    good: slice | np.ndarray = slice(None)
    if result.failures:
        failures = [
            RowFailure(
                int(work.rows[f.point]), f.realisation - context.first_realisation, f.message
            )
            for f in result.failures
        ]
        outcome.failures += failures
        outcome.left = without_rows(outcome.left, [f.row for f in failures])
        good = np.delete(np.arange(len(work.rows)), [f.point for f in result.failures])
        work = work.only(good)
        if not work.cells:
            return
    pieces = [
        Piece(name, Span(work.block, work.rows, work.realisations[: values.shape[1]]), values)
        for name, values in _values(context, batch, result, good)
        if values.shape[1]
    ]
    if context.tiles:
        _check_claim(context)
        pieces = [left for piece in pieces for left in context.tiles.write_whole(piece)]
    # Rows that share a batch share its time in proportion to their events.
    effort = result.variables["events"][good].sum(axis=1) + len(work.realisations)
    sums = {name: values[good] for name, values in result.sums.items()}
    outcome.parts.append(Part(work, pieces, sums, result.cpu_time * (effort / effort.sum())))


def _values(
    context: RunContext, batch: Batch, result: BatchResult, good: slice | np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    varied = {context.varied[name]: values for name, values in result.varied.items()}
    everything = {**result.variables, **result.observables, **result.first_times, **varied}
    if context.reduce:
        counts = everything.pop("counts")
        yield from reduced_values(context, batch, counts, good)
        if context.record.counts:
            kept = context.record.counts_realisations or batch.realisations.stop
            everything["counts"] = counts[:, : max(kept - batch.realisations.start, 0)]
    for name, values in everything.items():
        yield name, values[good]


def _check_claim(context: RunContext) -> None:
    """A worker that cannot see the run's lock has another disk, or its run is over."""
    if context.storage and context.storage.get(context.claim) is None:
        raise RunError(
            f"it cannot reach the store {context.storage.location}. Every worker needs the "
            "store at the same path, on a shared file system, or at an s3:// address"
        )
