import numpy as np
import pytest
from support.runs import population

from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.execution.planner import TASKS_A_SECOND, Planner
from thetasweep.pipeline.store import chunking
from thetasweep.pipeline.units import Block, Outcome, missing_work


@pytest.mark.parametrize("seed", range(20))
def test_tasks_cover_each_missing_run_once(seed):
    rng = np.random.default_rng(seed)
    done = rng.random(rng.integers(1, 12, size=2)) < rng.random()
    seen = done.astype(int)
    spans = list(missing_work(Block((), 64), done))
    planner = Planner(iter([spans]), int((~done).sum()), width=1, most=int(rng.integers(1, 30)))
    while taken := planner.take(slots=3):
        first, left = taken[0].split(int(rng.integers(1, 20)))
        seen[first.rows - 64, first.columns] += 1
        ended = planner.settle(taken[0], Outcome(left=left, runs=first.runs, cost=rng.random()))
        assert ended == seen.all()
    assert (seen == 1).all()
    assert planner.runs_left == 0


@pytest.mark.parametrize("cost", [1e-5, 1e-3, 0.1])
@pytest.mark.parametrize("slots", [2, 1000])
def test_a_task_is_sized_by_the_measured_cost(cost, slots):
    spans = list(missing_work(Block((), 0), np.zeros((1, 10**7), bool)))
    planner = Planner(iter([spans]), 10**12, width=1, most=10**7)
    span, _ = planner.take(slots)
    planner.settle(span, Outcome(left=span.split(5)[1], runs=5, cost=cost))
    span, first_batch = planner.take(slots)
    assert 0.8 <= span.runs * cost / planner.task_seconds(slots) <= 1
    assert first_batch <= 80
    assert slots / planner.task_seconds(slots) <= TASKS_A_SECOND


@pytest.mark.parametrize(
    "changes",
    [
        {"sweep": {}, "run__realisations": 10**6},
        {"sweep": {"sample": {"birth": np.ones(10**6)}}, "run__realisations": 1},
    ],
)
def test_a_million_short_realisations_take_few_files(changes):
    schema = Schema(population(**changes))
    grid = chunking.new_grid(schema)
    chunks = sum(
        np.ceil(np.divide(schema.shape(v), chunking.variable_chunks(schema, grid, v))).prod()
        for v in schema.variables
    )
    assert chunks + len(list(grid.blocks())) < 4000  # a few thousand, even with a histogram a row
