"""Estimating a run's memory beforehand, to use fewer workers or refuse what will not fit."""

import contextlib
import math
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from thetasweep.models.description.variables import REALISATION
from thetasweep.models.errors import StudyError
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.dataset.selection import Observed
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.execution.context import RunContext
from thetasweep.pipeline.store.format.chunking import RUN_BYTES, new_grid

TASK_BYTES = 2**25
TASK_BLOCKS = 64
QUICK_RUN_BYTES = 2**16
SMALL = 2**26  # bytes; a run that needs less is never held back
GROWTH_BYTES = 2**16  # by less, a result grows unchecked
BYTES_FOR_EACH_REALISATION = 32  # its label, and its flags in the ledgers of a few blocks
CHUNK_COPIES = 2  # while one is padded and compressed
MOMENT_COPIES = 4  # of a ledger's sums, while means and variances are worked out from them
HISTOGRAM_COPIES = 2
CGROUPS, OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
RECORD_LESS = "record less: fewer times or species, or totals or moments in place of counts"


class MemoryEstimate:
    """The bytes that a run adds to this process at its peak."""

    def __init__(self, schema: Schema, context: RunContext, workers: int) -> None:
        """`workers` share this machine. With none, only what they send back is counted."""
        simulator = context.uncompiled() if workers else None
        width = simulator.width if simulator else 1
        grid, length = new_grid(schema), len(schema.realisations)
        rows = min(grid.block_rows, grid.rows)
        self.blocks = grid.points // grid.rows * math.ceil(grid.rows / rows)
        share = math.ceil(grid.points * length / max(2 * workers - 1, 1))
        reduced = _reduced_bytes(schema.study) if context.needs_counts else 0
        most = min(share, task_runs(schema), max(TASK_BYTES // max(reduced, 1), 1))
        runs = min(math.ceil(most / width) * width, rows * length)
        outputs = _outputs_bytes(schema, runs, math.ceil(runs / length)) + runs * reduced
        chunks = CHUNK_COPIES * min(outputs, RUN_BYTES) if context.backend else 0
        copies = MOMENT_COPIES if schema.study.record.moments else HISTOGRAM_COPIES
        self.state = simulator.state_bytes if simulator else 0  # the kernel's, in each task
        self.outputs = outputs + chunks  # of each task
        self.sums = rows * schema.ledger_bytes  # the ledger of one block
        self.summing = self.sums * copies  # what it takes to turn that into variables
        self.result = 0 if context.backend else _result_bytes(schema)  # the dataset
        self.tasks = self.blocks * math.ceil(rows * length / runs)  # the most that can be busy

    def total(self, workers: int) -> float:
        tasks = min(workers, self.tasks)
        ledgers = min(tasks + 1, self.blocks) * self.sums
        running = tasks * (self.state + self.outputs)
        # Each block is summed up while the tasks of the next are running.
        summing = self.summing + (running if self.blocks > 1 else 0)
        waiting = min(self.outputs, TASK_BYTES) if self.tasks > tasks else 0  # to be taken in
        return self.result + ledgers + waiting + max(running, summing)


def memory_limit() -> int:
    """The machine's memory, or less if a container or a batch job limits this process."""
    limit, groups = psutil.virtual_memory().total, [Path()]
    with contextlib.suppress(OSError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):  # cgroups 2, or 1
                own = Path(path.lstrip("/"))
                groups += [own, *own.parents]
    for group in set(groups):
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):  # it may say "max"
                limit = min(limit, int((CGROUPS / file).read_text()))
    return limit


def memory_held() -> int:
    """What this process has already, with the study and its tables but without mapped files."""
    memory = psutil.Process().memory_info()
    return memory.rss - getattr(memory, "shared", 0)


def check_realisations(count: int) -> None:
    """Refuse too many. Call it before making the schema, which holds a label for each."""
    if not _fits(size := count * BYTES_FOR_EACH_REALISATION):
        advice = "ask for fewer, or split them between studies with different seeds"
        raise _refusal(size, f"keeping track of {count:,} realisations at a point", advice)


def check_run(schema: Schema, context: RunContext, workers: int) -> None:
    """Refuse a run that will not fit even one task at a time."""
    need = MemoryEstimate(schema, context, min(workers, 1))
    if _fits(size := need.total(1)):
        return
    if need.result and _fits(size - need.result):
        raise _refusal(size, "the result", f"write it to a store with out=..., or {RECORD_LESS}")
    if need.state > (size - need.result) / 2 or math.isinf(size):
        advice = "use fewer sites, species, reactions or sums, or a machine with more"
        raise _refusal(size - need.result, "simulating a single realisation", advice)
    raise _refusal(size - need.result, "the record of a single task", RECORD_LESS)


def check_growth(schema: Schema, runs: int) -> None:
    """End a run to a precision, in memory, before so many more runs would fill that."""
    each = sum(schema.item_bytes(v) for v in schema.results if v.along == REALISATION)
    if runs * each > GROWTH_BYTES and runs * each + SMALL > memory_limit() - memory_held():
        advice = f"write it to a store with out=..., or {RECORD_LESS}"
        raise RunError(f"the result {_shortage(runs * each + SMALL)}; {advice}")


def tasks_at_once(
    schema: Schema, context: RunContext, workers: int, say: Callable[[str], None]
) -> int | None:
    """A limit on the tasks under way, or None if memory suffices. The result's arrays exist."""
    need = MemoryEstimate(schema, context, workers)
    made = 0 if context.backend else sum(_array_bytes(schema))
    if workers <= 1 or _fits(size := need.total(workers) - made):
        return None
    fewer = next((n for n in range(workers - 1, 1, -1) if _fits(need.total(n) - made)), 1)
    say(f"Using {fewer} of the {workers} workers: running them all {_shortage(size)}.")
    return fewer


def is_quick_to_start(schema: Schema) -> bool:
    """Whether a batch is quick to set up."""
    model = schema.study.model
    return not (model.shape or model.has_delays) and _run_bytes(schema) <= QUICK_RUN_BYTES


def task_runs(schema: Schema) -> int:
    """The most runs that one task may hold."""
    sums = schema.ledger_bytes // len(schema.realisations)
    size = _run_bytes(schema) + sums
    for variable in schema.results:
        kept = schema.item_bytes(variable) * schema.sizes[variable.along or REALISATION]
        if kept <= TASK_BYTES:  # a row's share, which is less if only a few counts are kept
            size += kept // len(schema.realisations) - schema.item_bytes(variable)
    return max(1, TASK_BYTES // size)


def task_blocks(schema: Schema) -> int:
    """The most blocks that one task may hold."""
    sums = new_grid(schema).block_rows * schema.ledger_bytes
    return max(1, min(TASK_BYTES // sums, TASK_BLOCKS))


def _run_bytes(schema: Schema) -> int:
    size = sum(map(schema.item_bytes, schema.results))
    study = schema.study
    if study.run.precision:  # its observable may be read from totals that are not kept
        size += 8 * len(study.run.times) * len(study.record.species)
    may_read_counts = schema.reductions or (
        study.run.precision and Observed(schema).variable == "counts"
    )
    return size + (_reduced_bytes(study) if may_read_counts else 0)


def _reduced_bytes(study: Study) -> int:
    """`reduce` is given the counts in 64 bits, beside the kernel's 32."""
    return 12 * len(study.run.times) * len(study.record.species) * math.prod(study.model.shape)


def _outputs_bytes(schema: Schema, runs: int, rows: int) -> int:
    """The size of the outputs of a batch of `runs` runs in `rows` rows."""
    size = rows * schema.ledger_bytes
    for variable in schema.results:
        kept = rows * schema.sizes[variable.along or REALISATION]
        size += min(runs, kept) * schema.item_bytes(variable)
    return size


def _array_bytes(schema: Schema) -> Iterator[int]:
    for variable in schema.variables:
        size = 2 if variable.dtype == "string" else schema.item_bytes(variable)
        yield size * math.prod(schema.sweep_shape) * schema.sizes.get(variable.along or "", 1)


def _result_bytes(schema: Schema) -> int:
    """The size of a result in memory, including `end_reason` while it is turned into text."""
    letters = max(map(len, schema.end_reasons))
    runs = math.prod(schema.sweep_shape) * len(schema.realisations)
    return sum(_array_bytes(schema)) + runs * (8 + 4 * letters)


def _fits(size: float) -> bool:
    return size <= SMALL or size <= memory_limit() - memory_held()


def _shortage(size: float) -> str:
    limit = f"this machine has {memory_limit() / 1e9:,.1f} GB"
    if math.isinf(size):
        return f"needs more memory than can be reserved, and {limit}"
    return f"needs about {(size + memory_held()) / 1e9:,.1f} GB of memory, and {limit}"


def _refusal(size: float, what: str, advice: str) -> StudyError:
    return StudyError(f"{what} {_shortage(size)}; {advice}")
