"""A block's ledger: which runs are finished, and the sums over exactly those.

Where other files disagree with it, the ledger is right. It is saved as a single object, so a
realisation is either in both the list and the sums or in neither, and none is counted twice.
"""

import io
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from thetasweep.models.description.outputs.at_times import Moments
from thetasweep.models.description.record import OUTPUTS
from thetasweep.pipeline.dataset.schema import fill_value
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.store.format.moments import add_sums, mean_and_variance
from thetasweep.pipeline.units import Block, Part, RowFailure, resized

SUMS = {variable.name: output for output in OUTPUTS.values() for variable in output.SUMS}


class Ledger:
    def __init__(
        self, block: Block, rows: int, realisations: int, *, is_ragged: bool = False
    ) -> None:
        """A ragged block has its own number of realisations."""
        self.block, self.is_ragged = block, is_ragged
        self.done = np.zeros((rows, realisations), bool)
        self.cpu_time = np.zeros(rows)
        self.sums: dict[str, np.ndarray] = {}
        self.failures: dict[int, RowFailure] = {}  # the latest for each row

    def add(self, part: Part) -> None:
        rows = part.span.rows - self.block.first_row
        if self.done[rows, part.span.columns].any():
            raise AssertionError(f"{part.span} is in the ledger already")
        for name, values in part.sums.items():
            self._open_sum(name, values)
        self.done[rows, part.span.columns] = True
        self.cpu_time[rows] += part.cpu_time
        add_sums(self.sums, rows, part.sums)

    def _open_sum(self, name: str, like: np.ndarray) -> np.ndarray:
        if name not in SUMS:
            raise RunError(f"a ledger cannot hold the sum {name!r}, which no output declares")
        if name not in self.sums:
            self.sums[name] = np.zeros((len(self.done), *like.shape[1:]), like.dtype)
        return self.sums[name]

    def summaries(self) -> Iterator[tuple[str, np.ndarray]]:
        return summaries(self.sums, self.done.sum(axis=1), self.cpu_time, self.is_ragged)

    def resize(self, realisations: int) -> None:
        """Set how many realisations a ragged block is to have. It must keep all that are done."""
        self.done = resized(self.done, realisations)
        self.failures = {r: f for r, f in self.failures.items() if f.realisation < realisations}

    def unresolved(self) -> list[RowFailure]:
        """The failures at runs that have not been finished since."""
        first = self.block.first_row
        return [f for f in self.failures.values() if not self.done[f.row - first, f.realisation]]

    def to_bytes(self) -> bytes:
        failures = json.dumps([[f.row, f.realisation, f.message] for f in self.unresolved()])
        arrays: dict[str, Any] = {
            "done": self.done,
            "cpu_time": self.cpu_time,
            "failures": np.frombuffer(failures.encode(), np.uint8),
            **self.sums,
        }
        np.savez(file := io.BytesIO(), **arrays)
        return file.getvalue()

    def restore(self, data: bytes) -> None:
        """Take in a saved ledger, which is smaller if the study has grown since."""
        with np.load(io.BytesIO(data), allow_pickle=False) as saved:
            done = saved["done"]
            if self.is_ragged:
                self.resize(done.shape[1])
            done = done[: self.done.shape[0], : self.done.shape[1]]
            rows, realisations = done.shape
            self.done[:rows, :realisations] = done
            self.cpu_time[:rows] = saved["cpu_time"][:rows]
            for name in (n for n in saved.files if n not in ("done", "cpu_time", "failures")):
                values = saved[name]
                self._open_sum(name, values)[:rows] = values[:rows]
            for row, realisation, message in json.loads(saved["failures"].tobytes()):
                if row - self.block.first_row < rows and realisation < self.done.shape[1]:
                    self.failures[row] = RowFailure(row, realisation, message)


def summaries(
    sums: dict[str, np.ndarray], sizes: np.ndarray, cpu_time: np.ndarray, is_ragged: bool = False
) -> Iterator[tuple[str, np.ndarray]]:
    """The variables that derive from each row's sums, with gaps at rows that have nothing yet."""
    if "count_sum" in sums:
        mean, variance = mean_and_variance(sums, sizes)
        yield "count_mean", mean
        yield "count_variance", variance
    for name in (name for name in sums if SUMS[name] is not Moments):
        values = sums[name].copy()
        values[sizes == 0] = fill_value(values.dtype.name)
        yield name, values
    if sums or is_ragged:
        yield "sample_size", np.where(sizes > 0, sizes, -1)
    yield "cpu_time", np.where(sizes > 0, cpu_time, np.nan)
