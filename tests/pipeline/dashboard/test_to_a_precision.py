"""The page during and after a run to a precision."""

import contextlib
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats  # noqa: F401  (or else its import would count as the page's memory)
from support.dashboard import Browser, address, shown
from support.processes import wait_until

import thetasweep as ts
from thetasweep.kernels.simulator import Simulator
from thetasweep.pipeline.dashboard import tiles
from thetasweep.pipeline.dashboard.running_result import RunningResult
from thetasweep.pipeline.observer import Overview
from thetasweep.pipeline.setup import first_schema
from thetasweep.pipeline.stopping import Estimate
from thetasweep.pipeline.store.format import chunking
from thetasweep.pipeline.units import Part, Piece, Span

STATISTICS = {
    "mean": ("Mean", np.mean),
    "sd": ("Standard deviation", lambda values: np.std(values, ddof=1)),
    "q0.75": ("0.75 quantile", lambda values: np.quantile(values, 0.75, method="inverted_cdf")),
}


def decay(statistic="mean", **changes):
    """At k = 0.01 most passages are censored."""
    precision = {"observable": "end_time", "statistic": statistic, "relative": 0.08}
    study = {
        "parameters": {"k": 1},
        "species": {"N": 2},
        "reactions": {"N ->": "k"},
        "run": {"times": [30], "realisations": 3000, "seed": 1, "stop": "N == 0"},
        "sweep": {"k": [0.01, 1, 3]},
    }
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return ts.load(study, {"run.precision": precision} | changes)


def assert_shows(page, ds, statistic="mean"):
    (name, function), found = STATISTICS[statistic], page["tiles"]
    sizes, observed = ds.sample_size.values, ds.precision_observable.values
    assert page["measure"] == f"{name} of end_time"
    assert page["done"] == page["wanted"] == sizes.sum()
    assert (page["precise"], page["missed"], page["undecided"]) == (2, 1, 0)
    assert found["verdict"].tolist() == [-1, 1, 1] and (found["share"] == 1).all()
    assert found["n"].tolist() == sizes.tolist() and sizes.min() > 100
    assert found["censored"].tolist() == np.isinf(observed).sum(axis=1).tolist()
    expected = [np.nan, *(function(observed[at, : sizes[at]]) for at in (1, 2))]
    np.testing.assert_allclose(found["value"], expected, 1e-6)
    widths = (found["high"] - found["low"])[1:] / found["value"][1:]
    assert ((widths > 0) & (widths <= 2 * 0.08)).all()


@contextlib.contextmanager
def held_after_the_first_round(monkeypatch, client, study):
    """A run whose batch with realisation 150 waits, until the future's `go_on` is called."""
    opened, start = threading.Event(), Simulator.start

    def waiting(self, batch):
        if 150 in batch.realisations:
            opened.wait(60)
        return start(self, batch)

    monkeypatch.setattr(Simulator, "start", waiting)
    with ThreadPoolExecutor() as pool, contextlib.ExitStack() as stack:
        stack.callback(opened.set)
        run = pool.submit(ts.run, study, client=client)
        run.go_on = opened.set
        yield run


@pytest.mark.parametrize("statistic", STATISTICS)
def test_each_point_has_its_statistic_and_verdict(client, statistic):
    ds = ts.run(decay(statistic), client=client)
    assert_shows(shown(client), ds, statistic)


def test_a_resumed_store_shows_points_that_had_ended_and_those_that_had_not(client, out):
    ts.run(decay(sweep={"k": [0.01, 1]}), out, workers=1)
    ds = ts.run(decay(), out, client=client)
    assert shown(client)["earlier"] == ds.sample_size[:2].sum()
    assert_shows(shown(client), ds)

    ds = ts.run(decay("sd", run__realisations=4000), out, client=client)
    assert shown(client)["earlier"] < ds.sample_size.sum()
    assert_shows(shown(client), ds, "sd")


def test_a_point_under_way_has_an_estimate_and_no_verdict(client, monkeypatch):
    study = decay("sd", title="Under way", sweep={})
    with held_after_the_first_round(monkeypatch, client, study) as run:

        def judged():
            page = shown(client, "Under way")
            return page and page["wanted"] > 100 <= page["tiles"]["n"] and page

        page = wait_until(judged, "the first round")
        run.go_on()
    assert (page["state"], page["undecided"], page["tiles"]["verdict"]) == ("running", 1, 0)
    assert page["share"] < 1 and page["tiles"]["share"] < 1 and page["left"] > 0
    first = run.result().precision_observable.values[: int(page["tiles"]["n"])]
    assert page["tiles"]["value"] == pytest.approx(first.std(ddof=1))


@pytest.mark.parametrize("statistic", STATISTICS)
def test_only_points_under_way_take_memory(statistic):
    sweep = {"k": list(range(1, 41))}
    study = decay(statistic, sweep=sweep, run__realisations=10**8, run__max_events=5)
    schema, size = first_schema(study), 20_000
    grid, values = chunking.new_grid(schema), np.random.default_rng(1).random((1, size))
    wanted = np.full(grid.shape, 100)
    overview = Overview(schema, grid, wanted, 0 * wanted, {}, None, None)
    table = tiles.Tiles(overview)

    tracemalloc.start()
    try:
        result = RunningResult(overview, None, table)
        for block in grid.blocks():
            for numbers in (range(1), range(1, 2), range(2, size)):
                span = Span(block, np.array([block.first_row]), numbers)
                piece = Piece("precision_observable", span, values[:, span.columns])
                result.offer(Part(span, [piece], {}, np.zeros(1), np.zeros(1)))
                result.work(lambda: True)
            [(_, data)] = table.stale_pages()
            assert size in np.frombuffer(data, "<f4")
            result.end_point(block, True, Estimate(1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40 * values.nbytes / 2


@pytest.mark.long
def test_in_a_browser(client, tmp_path, monkeypatch):
    study = decay("sd", title="Seen in a browser")
    with Browser(tmp_path) as browser:
        browser.call("Page.navigate", url=address(client))
        with held_after_the_first_round(monkeypatch, client, study) as run:
            browser.wait_for("Seen in a browser")
            wait_until(lambda: "running, about" in browser.text(".point"), "the first round")
            assert " of about " in browser.text(".done")
            assert browser.text(".missed").endswith("3 to go")
        total = int(run.result().sample_size.sum())
        browser.wait_for(f"{total:,} of {total:,} realisations")
        wait_until(lambda: browser.text(".state") == "finished", "the end")
        assert browser.text(".precise") == "2 precise"
        assert "missed the precision at the limit. No standard deviation" in browser.text(".point")
        browser.click(".map", 0.5, 0.3)
        assert browser.text(".point").startswith("k = 1: precise. Standard deviation 1.")
        assert "mean" not in browser.text(".run").lower()
        assert not [e for e in browser.events if e["method"] == "Runtime.exceptionThrown"]
