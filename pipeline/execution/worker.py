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
    """How many runs may be risked once the cost of so many is known. A few may have been lucky."""
    return measured * (16 if measured < 16 else 128)


@dataclass(frozen=True)
class Task:
    span: Span
    values: dict[str, np.ndarray]  # of each swept key, at each of the work's rows
    sampled: bool  # whether the rows are those of a table
    first_runs: int  # the size of the first batch
    seconds: float

    def batch(self, context: RunContext, span: Span) -> Batch:
        rows = np.searchsorted(self.span.rows, span.rows)
        numbers, first = span.realisations, context.first_realisation
        assert context.run.seed is not None
        return Batch(
            context.run.seed,
            range(first + numbers.start, first + numbers.stop),
            {key: column[rows] for key, column in self.values.items()},
            span.rows if self.sampled else None,
            all_counts=bool(context.reduce),
        )


def prepare(context: RunContext, interrupted: Callable[[], bool]) -> int:
    """Compile, and return how many runs a batch takes for the price of one."""
    return context.simulator().width


def check_store(context: RunContext, interrupted: Callable[[], bool]) -> None:
    if context.backend:
        _check_claim(context)
        trial = f"{SCRATCH}/{uuid.uuid4().hex}"
        context.backend.put(trial, b"")  # the store may be read-only here
        context.backend.delete(trial)


def run_task(context: RunContext, interrupted: Callable[[], bool], task: Task) -> Outcome:
    _check_claim(context)
    simulator = context.simulator()
    outcome = Outcome(left=[task.span])
    deadline = time.perf_counter() + task.seconds
    runs, largest = max(task.first_runs, simulator.width), 0
    while outcome.left and runs >= simulator.width:
        if interrupted():
            raise Interrupted
        began = time.perf_counter()
        span, rest = outcome.left[0].split(runs)
        outcome.left[:1] = rest
        batch = task.batch(context, span)
        _collect(context, span, batch, simulator.simulate(batch, interrupted), outcome)
        now = time.perf_counter()
        if span.runs >= largest:
            largest, outcome.cost = span.runs, (now - began) / span.runs
        runs = min(int((deadline - now) / max(outcome.cost, 1e-12)), largest_batch(outcome.runs))
        runs -= runs % simulator.width
    return outcome


def _collect(
    context: RunContext, span: Span, batch: Batch, result: BatchResult, outcome: Outcome
) -> None:
    outcome.runs += span.runs
    outcome.warnings |= result.warnings
    good: slice | np.ndarray = slice(None)
    if result.failures:
        failures = [
            RowFailure(
                int(span.rows[f.point]), f.realisation - context.first_realisation, f.message
            )
            for f in result.failures
        ]
        outcome.failures += failures
        outcome.left = without_rows(outcome.left, [f.row for f in failures])
        good = np.delete(np.arange(len(span.rows)), [f.point for f in result.failures])
        span = span.only(good)
        if not span.runs:
            return
    pieces = [
        Piece(name, Span(span.block, span.rows, span.realisations[: values.shape[1]]), values)
        for name, values in _values(context, batch, result, good)
        if values.shape[1]
    ]
    if context.tiles:
        _check_claim(context)
        pieces = [left for piece in pieces for left in context.tiles.write_whole(piece)]
    # Rows that share a batch share its time in proportion to their events.
    effort = result.variables["events"][good].sum(axis=1) + len(span.realisations)
    sums = {name: values[good] for name, values in result.sums.items()}
    outcome.parts.append(Part(span, pieces, sums, result.cpu_time * (effort / effort.sum())))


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
    if context.backend and context.backend.get(context.claim) is None:
        raise RunError(
            f"it cannot reach the store {context.backend.location}. Every worker needs the "
            "store at the same path, on a shared file system, or at an s3:// address"
        )
