import numpy as np
import pytest
from support.runs import population

from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.execution.planner import TASKS_A_SECOND, Planner
from thetasweep.pipeline.store.format import chunking
from thetasweep.pipeline.units import Block, Outcome, Paused, Span, Stage, missing_work, without


@pytest.mark.parametrize("seed", range(20))
def test_tasks_cover_each_missing_run_once(seed):
    rng = np.random.default_rng(seed)
    done = rng.random((3, *rng.integers(1, 12, size=2))) < rng.random()
    seen = done.astype(int)
    blocks = [list(missing_work(Block((n,), 64), flags)) for n, flags in enumerate(done)]
    most = int(rng.integers(1, 30))
    planner = Planner(filter(None, blocks), int((~done).sum()), 1, most, most_blocks=3)
    while works := planner.take(slots=3):
        for work in works:
            assert len(works) == 1 or isinstance(work, Span)
            outcome = Outcome(cost=rng.random() / 100)
            finished = work.spans if isinstance(work, Paused) else []
            if isinstance(work, Span):
                runs = int(rng.integers(1, work.runs + 1))
                outcome.left = without([work], work.head(runs))
                if rng.random() < 0.3:
                    outcome.paused = Paused(work, runs, Stage(0, []))
                else:
                    finished = work.head(runs)
            for span in finished:
                seen[span.block.place][span.rows - 64, span.columns] += 1
            assert planner.settle(work, outcome) == seen[work.block.place].all()
    assert (seen == 1).all()
    assert planner.runs_left == 0


@pytest.mark.parametrize("cost", [1e-5, 1e-3, 0.1])
@pytest.mark.parametrize("slots", [2, 1000])
def test_a_task_is_sized_by_the_measured_cost(cost, slots):
    spans = list(missing_work(Block((), 0), np.zeros((1, 10**7), bool)))
    planner = Planner(iter([spans]), 10**12, width=1, most=10**7)
    [span] = planner.take(slots)
    planner.settle(span, Outcome(left=span.split(5)[1], runs=5, cost=cost))
    [span] = planner.take(slots)
    assert 0.8 <= span.runs * cost / planner.task_seconds(slots) <= 1
    assert planner.first_batch() <= 80
    assert slots / planner.task_seconds(slots) <= TASKS_A_SECOND
    assert planner.remaining()[0] == pytest.approx(10**12 * cost)


def test_short_blocks_share_a_task_of_the_usual_length():
    blocks = ([Span(Block((n,), 0), np.arange(1), range(32))] for n in range(10**4))
    planner = Planner(blocks, 32 * 10**4, width=16, most=10**6, most_blocks=64)
    [first] = planner.take(slots=2)
    planner.settle(first, Outcome(runs=32, cost=0.02 / 32))
    assert 0.8 <= 0.02 * len(planner.take(slots=2)) <= 1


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
