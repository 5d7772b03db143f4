"""The unit of work: from a span to its arrays. It writes nothing, so it can be run anywhere, again.

A timed task, in memory or on a store, and a task of a lazy run both call `simulate`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from thetasweep.kernels.batch import Batch, BatchResult
from thetasweep.models.description.variables import OBSERVED
from thetasweep.pipeline.execution.context import RunContext
from thetasweep.pipeline.execution.reduce import reduced_values
from thetasweep.pipeline.units import Outcome, Part, Paused, Piece, RowFailure, Span, without_rows

if TYPE_CHECKING:
    from thetasweep.kernels.session import Session


@dataclass(frozen=True)
class Portion:
    """A task's work in one block."""

    work: Span | Paused
    values: dict[str, np.ndarray]  # of each swept key, at each of the span's rows
    sampled: bool  # whether the rows are those of a table

    @property
    def span(self) -> Span:
        return self.work if isinstance(self.work, Span) else self.work.span

    def only(self, span: Span) -> Portion:
        rows = np.searchsorted(self.span.rows, span.rows)
        return Portion(span, {key: at[rows] for key, at in self.values.items()}, self.sampled)

    def batch(self, context: RunContext) -> Batch:
        numbers, first = self.span.realisations, context.first_realisation
        assert context.run.seed is not None
        realisations = range(first + numbers.start, first + numbers.stop)
        rows = self.span.rows if self.sampled else None
        return Batch(context.run.seed, realisations, self.values, rows, context.needs_counts)


def _to_the_end(session: Session) -> bool:
    while not session.advance():
        pass
    return True


def simulate(
    context: RunContext, portion: Portion, advance: Callable[[Session], bool] = _to_the_end
) -> Outcome:
    """The parts, failures and warnings of a portion, which is run as one batch.

    `advance` may shorten the batch. It returns False to pause it, and there are then no parts.
    """
    begun = portion.work.session if isinstance(portion.work, Paused) else None
    session, span = begun or context.simulator().start(portion.batch(context)), portion.span
    if not advance(session):
        return Outcome()
    result = session.result()
    failures = [
        RowFailure(int(span.rows[f.point]), f.realisation - context.first_realisation, f.message)
        for f in result.failures
    ]
    outcome = Outcome(failures=failures, warnings=result.warnings)
    for good in without_rows(span.head(session.runs), [failure.row for failure in failures]):
        rows: slice | np.ndarray = np.searchsorted(span.rows, good.rows)
        if not failures:  # a slice copies nothing
            first = int(np.searchsorted(span.rows, good.rows[0]))
            rows = slice(first, first + len(good.rows))
        pieces = [
            Piece(name, Span(good.block, good.rows, good.realisations[: values.shape[1]]), values)
            for name, values in _values(context, portion.only(good).batch(context), result, rows)
            if values.shape[1]
        ]
        sums = {name: values[rows] for name, values in result.sums.items()}
        events = result.variables["events"][rows, : len(good.realisations)].sum(axis=1)
        outcome.parts.append(Part(good, pieces, sums, session.cpu_time[rows], events))
    return outcome


def _values(
    context: RunContext, batch: Batch, result: BatchResult, rows: slice | np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """The values of each variable in `batch`, which is the first realisations of some `rows`."""
    varied = {context.varied[name]: values for name, values in result.varied.items()}
    everything = {**result.variables, **result.observables, **result.first_times, **varied}
    everything = {k: values[rows, : len(batch.realisations)] for k, values in everything.items()}
    if context.observed:
        yield OBSERVED.name, context.observed.values(everything)
    if not context.record.totals:
        everything.pop("totals", None)
    if context.needs_counts:
        counts = everything.pop("counts")
        if context.reduce:
            yield from reduced_values(context, batch, counts)
        if context.record.counts:
            kept = context.record.counts_realisations or batch.realisations.stop
            everything["counts"] = counts[:, : max(kept - batch.realisations.start, 0)]
    yield from everything.items()
