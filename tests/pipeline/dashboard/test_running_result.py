"""The page's means and intervals are those that the analysis gives for the finished dataset."""

from types import SimpleNamespace

import numpy as np
import pytest
from support.dashboard import shown

import thetasweep as ts
from thetasweep.analysis.statistics import estimate
from thetasweep.analysis.survival import mean_passage_time, stop_time
from thetasweep.analysis.waves import mean_wave_speed
from thetasweep.pipeline.dashboard import accumulators, tiles
from thetasweep.pipeline.dashboard.running_result import RunningResult
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.observer import Overview
from thetasweep.pipeline.store.format import chunking
from thetasweep.pipeline.units import Block, Part, Piece, Span

WALK = {
    "parameters": {"birth": 1, "death": 1},
    "species": {"N": 2},
    "reactions": {"N -> 2 N": "birth", "N ->": "death"},
    "run": {"times": [1, 3], "realisations": 70, "seed": 1},
    "sweep": {"birth": [0.5, 1.5], "death": [0.7, 1, 9]},
}
BIG = {"record.first_time.big": "N >= 5"}
EXTINCT = {"run.stop": {"extinct": "N == 0"}}
CUT = {"run.max_events": 6}


def last(array):
    return array.isel(time=-1, species=0)


def passage(ds):
    return mean_passage_time(ds.big, ds.end_time)


def stop(ds):
    return mean_passage_time(stop_time(ds, "extinct"), ds.end_time)


CASES = {
    "total": ({"record.totals": True}, lambda ds: estimate(last(ds.totals))),
    "counts": ({}, lambda ds: estimate(last(ds.counts))),
    "moments": ({"record.moments": True}, lambda ds: last(estimate(ds))),
    "proportion": (
        {"observables.alive": "N > 0", "record.moments": True},
        lambda ds: estimate(ds.alive.isel(time=-1)),
    ),
    "passage censored at the last time": (BIG, passage),
    "passage that a stop forestalls": (BIG | EXTINCT, passage),
    "passage that a stop forestalls, or max_events censors": (BIG | EXTINCT | CUT, passage),
    "stop": (EXTINCT, stop),
    "stop censored by max_events": (EXTINCT | CUT, stop),
}


def assert_shows(client, expected):
    page = shown(client)["tiles"]
    for name in {"n", "value", "low", "high", "censored"} & set(expected):
        wanted = np.broadcast_to(expected[name], page[name].shape)
        np.testing.assert_allclose(page[name], wanted, 1e-6, 1e-9, err_msg=name)


@pytest.mark.parametrize("case", CASES)
def test_a_result_in_memory(client, case):
    overrides, analyse = CASES[case]
    study = ts.load(WALK, overrides)
    expected = analyse(ts.run(study, client=client))
    assert_shows(client, expected)
    if "censored" in expected:
        assert (expected.high == np.inf).any() and (expected.censored > 0).any()


@pytest.mark.parametrize(
    "case",
    [c if c == "stop" else pytest.param(c, marks=pytest.mark.long) for c in CASES],
)
def test_a_result_in_a_store_that_grows(client, out, monkeypatch, case):
    monkeypatch.setattr(chunking, "GRID_RUNS", 16)
    overrides, analyse = CASES[case]
    study = ts.load(WALK, overrides)
    ts.run(ts.load(study, {"run.realisations": 21, "sweep.birth": [0.5]}), out, workers=1)
    expected = analyse(ts.run(study, out, client=client).compute(scheduler="sync"))
    assert shown(client)["earlier"] == 3 * 21
    assert_shows(client, expected)


def test_a_wave_speed(client, out):
    small = {"parameters.sites": 50, "run.times": [0, 1, 2, 3, 5], "run.realisations": 5}
    ds = ts.run(ts.load("fisher", small | {"sweep.capacity": [10, 20]}), out, client=client)
    assert_shows(client, estimate(mean_wave_speed(ds.compute(scheduler="sync"))))


@pytest.mark.long
def test_a_first_passage_on_a_lattice(client):
    small = {"parameters.sites": 11, "parameters.source": 3, "parameters.D": 1}
    ds = ts.run(ts.load("first-passage", small | {"run.realisations": 20}), client=client)
    middle = ds.first_passage.sel(level=2).isel(x=5)
    assert shown(client)["measure"] == f"Time until N reaches 2 at x = {float(middle.x):g}"
    assert_shows(client, mean_passage_time(middle, ds.end_time))


@pytest.mark.long
def test_values_that_tasks_wrote_themselves_are_read_from_the_store(client, out, monkeypatch):
    lacking, offer = [], RunningResult.offer

    def noting(self, part):
        lacking.append(
            part.span.runs - sum(p.span.runs for p in part.pieces if p.variable == "end_reason")
        )
        offer(self, part)

    monkeypatch.setattr(RunningResult, "offer", noting)
    study = ts.load(WALK, EXTINCT | {"run.realisations": 100_000, "sweep": {"death": [2]}})
    assert_shows(client, stop(ts.run(study, out, client=client)))
    assert any(lacking)


@pytest.mark.long
def test_a_grid_whose_points_share_blocks_and_tiles(client, out, monkeypatch):
    monkeypatch.setattr(tiles, "MOST_TILES", 400)
    sweep = {"birth": list(np.linspace(0.5, 1, 301)), "death": [0.1, 0.2]}
    ts.run(ts.load(WALK, {"sweep": sweep, "run.realisations": 3}), out, workers=1)
    ds = ts.run(ts.load(WALK, {"sweep": sweep, "run.realisations": 8}), out, client=client)
    counts = ds.counts.compute(scheduler="sync")
    assert_shows(client, estimate(last(counts)).isel(birth=slice(None, None, 2)))
    assert (shown(client)["tiles"]["share"] == 1).all()


@pytest.mark.long
def test_a_table_of_samples_crossed_with_a_grid(client):
    study = ts.load(WALK, {"sweep": {"death": [1, 2]}}, samples={"birth": [0.5, 1, 0.7]})
    assert_shows(client, estimate(last(ts.run(study, client=client).counts)))


@pytest.mark.long
def test_a_curve_that_cannot_keep_every_value_takes_the_first(client, monkeypatch):
    monkeypatch.setattr(accumulators, "KEPT_VALUES", 6 * 25)
    ds = ts.run(ts.load(WALK, BIG | CUT), client=client)
    assert shown(client)["most"] == 25
    assert_shows(client, passage(ds.isel(realisation=slice(25))))


def test_realisations_that_end_out_of_turn_wait_for_those_before_them():
    schema = Schema(ts.load(WALK, {"record.totals": True, "sweep": {}}))
    overview = Overview(
        schema, chunking.new_grid(schema), np.array(70), np.array(0), {}, None, None
    )
    posted = []
    table = SimpleNamespace(
        size=1,
        locate=tiles.Tiles(overview).locate,
        set_estimates=lambda _, columns: posted.append(columns[:2, 0].tolist()),
    )
    result = RunningResult(overview, None, table)
    for numbers, total in ((range(1, 4), 2), (range(5, 6), 0), (range(1), 10)):
        span = Span(Block((), 0), np.array([0]), numbers)
        piece = Piece("totals", span, np.full((1, len(numbers), 2, 1), total))
        result.offer(Part(span, [piece], {}, np.zeros(1), np.zeros(1)))
        result.work(lambda: True)
    assert posted == [[4, 4.0]]


@pytest.mark.parametrize("seed", range(5))
def test_parts_of_any_size_in_any_order_give_each_points_mean(monkeypatch, seed):
    monkeypatch.setattr("thetasweep.pipeline.dashboard.running_result.SMALL_VALUES", 600)
    monkeypatch.setattr("thetasweep.pipeline.dashboard.running_result.SMALL_PARTS", 3)
    rng, sweep = np.random.default_rng(seed), {"birth": [1, 2, 3], "death": list(range(150))}
    schema = Schema(ts.load(WALK, {"record.totals": True, "sweep": sweep, "run.realisations": 9}))
    grid, totals = chunking.new_grid(schema), rng.poisson(5, (3, 150, 9, 2, 1))
    wanted = np.full(grid.shape, 9)
    overview = Overview(schema, grid, wanted, 0 * wanted, {}, None, None)
    table = tiles.Tiles(overview)
    result, parts = RunningResult(overview, None, table), []
    for block in grid.blocks():
        left = [Span(block, block.first_row + np.arange(grid.rows_in(block)), range(9))]
        while left:
            span, rest = left.pop().split(int(rng.choice([2, 4, 50, 500])))
            left += rest
            piece = Piece("totals", span, totals[block.place][span.rows, span.columns])
            parts.append(Part(span, [piece], {}, np.zeros(1), np.zeros(1)))
    for number in rng.permutation(len(parts)):
        result.offer(parts[number])
        if rng.random() < 0.1:
            result.work(lambda: rng.random() < 0.8)
    result.work(lambda: True)
    posted = np.frombuffer(b"".join(data for _, data in table.stale_pages()), "<f4")
    n, mean = posted.reshape(3, 150, -1)[..., 2:4].transpose(2, 0, 1)
    assert (n == 9).all()
    np.testing.assert_allclose(mean, totals[..., -1, 0].mean(axis=2), 1e-6)
