"""Refusing, before any work, what will not fit in memory."""

from __future__ import annotations

import contextlib
import math
from pathlib import Path

import psutil

from thetasweep.models.errors import StudyError
from thetasweep.models.study import Study
from thetasweep.pipeline.schema import Schema
from thetasweep.pipeline.variables import REALISATION

TASK_BYTES = 2**25
COPIES = 3  # of a realisation or a ledger, while it is computed, compressed and sent
BYTES_FOR_EACH_REALISATION = 32  # its label, and its flags in the ledgers of a few blocks
ADVICE = "record less: fewer times or species, or totals or moments in place of counts"


def memory_limit() -> int:
    """The machine's memory, or the container's if that is less."""
    limit = psutil.virtual_memory().total
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limit = min(limit, int(Path("/sys/fs/cgroup", file).read_text()))
    return limit


def check_realisations(count: int) -> None:
    """Comes before the schema, which holds a label for each."""
    _check(
        count * BYTES_FOR_EACH_REALISATION,
        f"keeping track of {count:,} realisations at a point",
        "ask for fewer, or split them between studies with different seeds",
    )


def check_one_point(schema: Schema, at_once: int = 1) -> None:
    """`at_once` is the number of tasks that run on this machine."""
    size = COPIES * (_cell_bytes(schema) + schema.ledger_bytes)
    _check(size, "the record of a single realisation", ADVICE)
    at_once = min(at_once, math.prod(schema.sweep_shape) * len(schema.realisations))
    _check(size * at_once, f"running {at_once} realisations at once", "use fewer workers")


def check_counts(study: Study) -> None:
    """For `reduce`, which needs every count whatever is recorded."""
    size = COPIES * _reduced_bytes(study)
    _check(size, "a single realisation's counts", "record fewer times or species")


def check_whole_result(schema: Schema) -> None:
    size = sum(
        schema.item_bytes(v) * math.prod(schema.sweep_shape) * schema.sizes.get(v.along or "", 1)
        for v in schema.variables
    )
    _check(size * 5 // 4, "the result", f"write it to a store with out=..., or {ADVICE}")


def task_cells(schema: Schema) -> int:
    """The most cells that one task may hold."""
    sums = schema.ledger_bytes // len(schema.realisations)
    size = _cell_bytes(schema) + sums
    for variable in schema.results:
        kept = schema.item_bytes(variable) * schema.sizes[variable.along or REALISATION]
        if kept <= TASK_BYTES:  # a row's share, which is less if only a few counts are kept
            size += kept // len(schema.realisations) - schema.item_bytes(variable)
    return max(1, TASK_BYTES // size)


def _cell_bytes(schema: Schema) -> int:
    size = sum(map(schema.item_bytes, schema.results))
    return size + (_reduced_bytes(schema.study) if schema.reductions else 0)


def _reduced_bytes(study: Study) -> int:
    """`reduce` is given the counts in 64 bits, beside the kernel's 32."""
    return 12 * len(study.run.times) * len(study.record.species) * math.prod(study.model.shape)


def _check(size: int, what: str, advice: str) -> None:
    if size > 2**26 and size > (limit := memory_limit()):
        raise StudyError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:,.1f} GB; {advice}"
        )
