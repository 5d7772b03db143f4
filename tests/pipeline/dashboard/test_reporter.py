import contextlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from support.dashboard import Browser, address, dashboard_client, fetch, shown
from support.processes import wait_until

import thetasweep as ts
from thetasweep.cli.main import main
from thetasweep.kernels.simulator import Simulator
from thetasweep.pipeline.dashboard import reporter, server
from thetasweep.pipeline.dashboard.running_result import RunningResult

DECAY = {
    "parameters": {"k": 1},
    "species": {"N": 50},
    "reactions": [{"name": "decay", "equation": "N ->", "rate": "k"}],
    "run": {"times": [1], "realisations": 40, "seed": 1},
    "sweep": {"k": [1, 2, 3]},
}
MARKUP = '</script><img src=x onerror="window.broken=1"> & <b>Θ'
# The propensity turns negative at k = 3.
FAILING = DECAY | {
    "reactions": [
        {
            "name": MARKUP,
            "equation": "N ->",
            "propensity": "N * (N - 16 * k) * (N - 16 * k + 1) + 1e-3 * N * (2.5 - k)",
        }
    ]
}


@pytest.fixture
def gate(monkeypatch):
    """Until it is set, the first batch to reach k = 3 waits."""
    opened, start, first = threading.Event(), Simulator.start, threading.Lock()

    def waiting(self, batch):
        if 3 in batch.points.get("k", ()) and first.acquire(blocking=False):
            opened.wait(60)
        return start(self, batch)

    monkeypatch.setattr(Simulator, "start", waiting)
    yield opened
    opened.set()


def test_two_studies_show_at_once_and_one_is_resumed(client, out, gate):
    first = DECAY | {"title": "First"}
    ts.run(ts.load(first, {"sweep.k": [1, 2]}), out, workers=1)
    with ThreadPoolExecutor() as pool, contextlib.ExitStack() as stack:
        stack.callback(gate.set)
        held = pool.submit(ts.run, first, out, client=client)
        wait_until(lambda: shown(client, "First"), "the first study")
        other = ts.run(DECAY | {"title": "Second", "sweep": {}}, client=client)
        page = shown(client, "First")
        assert (page["state"], page["earlier"], page["wanted"]) == ("running", 80, 120)
        assert page["tiles"]["share"][:2].tolist() == [1, 1] and page["tiles"]["share"][2] < 1
        assert page["tiles"]["n"][:2].tolist() == [40, 40]
        assert shown(client, "Second")["events"] == other.events.sum()
        gate.set()
        ds = held.result()
    page = shown(client, "First")
    assert (page["state"], page["share"], page["done"]) == ("finished", 1, 120)
    assert page["events"] == ds.events.sel(k=3).sum()


def test_failures_and_points_outside_the_run(client, out):
    ts.run(ts.load(FAILING, {"sweep.k": [1]}), out, workers=1)
    with pytest.raises(ts.RunError) as raised:
        ts.run(ts.load(FAILING, {"sweep.k": [2, 3]}), out, client=client)
    page = shown(client)
    assert page["state"] == "failed"
    assert [": ".join(failure) for failure in page["failures"]] == [str(raised.value.failures[0])]
    assert page["tiles"]["failed"].tolist() == [0, 0, 1]
    assert page["tiles"]["share"][:2].tolist() == [-1, 1]


@pytest.mark.long
def test_a_reader_gets_only_what_has_changed_and_old_runs_go(client):
    for _ in range(server.KEPT_RUNS + 1):
        ts.run(DECAY, client=client)
    cursor = json.loads(fetch(address(client, "sweep/state?since=nonsense")))["cursor"]
    ts.run(DECAY, client=client)
    runs = json.loads(fetch(address(client, f"sweep/state?since={cursor}")))["runs"]
    assert [bool(run["pages"]) for run in runs] == [False] * (server.KEPT_RUNS - 1) + [True]


@pytest.mark.long
def test_the_page_follows_the_dashboards_prefix_and_joins_its_menu(capsys):
    with dashboard_client(http_prefix="/lab") as client:
        ts.run(DECAY, client=client, progress=True)
        assert f"Dashboard: {address(client, 'lab/sweep')}\n" in capsys.readouterr().err
        assert "<title>Sweep</title>" in fetch(address(client, "lab/sweep"))
        assert '<a href="sweep">Sweep</a>' in fetch(address(client, "lab/system"))


@pytest.mark.parametrize(
    ("dashboard", "note"),
    [(True, "Dashboard: http://127.0.0.1:"), (False, "the page /sweep: it has no dashboard")],
)
def test_a_silent_first_run_leaves_the_address_or_its_lack_to_the_next(capsys, dashboard, note):
    with dashboard_client(dashboard=dashboard) as client:
        for progress in (False, True):
            assert ts.run(DECAY, client=client, progress=progress).done.all()
            assert capsys.readouterr().err.count(note) == progress


@pytest.mark.parametrize("method", ["__init__", "offer", "work"])
@pytest.mark.long
def test_a_fault_in_the_page_does_not_stop_the_run(client, monkeypatch, capsys, method):
    monkeypatch.setattr(RunningResult, method, lambda *_: 1 / 0)
    assert ts.run(DECAY, client=client, progress=True).done.all()
    assert "/sweep has stopped following this run" in capsys.readouterr().err


@pytest.mark.long
def test_the_command_prints_the_address_unless_told_to_serve_none(client, out, capsys):
    run = ["run", "birth-death", "--out", str(out), "--scheduler", client.scheduler.address]
    assert main([*run, "--set", "run.realisations=2", "title='Unseen'", "--no-dashboard"]) == 0
    assert "sweep\n" not in capsys.readouterr().err
    assert main([*run, "--set", "run.realisations=4", "title='Seen'"]) == 0
    assert capsys.readouterr().err.count(f"Dashboard: {address(client)}\n") == 1
    assert shown(client, "Seen") and not shown(client, "Unseen")


@pytest.mark.parametrize("cause", ["no share of the time", "a late start"])
def test_a_short_run_ends_with_its_whole_result(client, monkeypatch, cause):
    if cause == "a late start":
        monkeypatch.setattr(reporter, "LAST_SECONDS", 0.4)
        late = SimpleNamespace(import_module=lambda name: returned.wait(60))
        monkeypatch.setattr(reporter, "importlib", late)
    else:
        monkeypatch.setattr(reporter, "EXTRA_SECONDS", -1)
    returned = threading.Event()
    ts.run(DECAY | {"title": cause}, client=client)
    returned.set()
    wait_until(lambda: shown(client, cause).get("state") == "finished", "the last post")
    assert shown(client, cause)["tiles"]["n"].tolist() == [40, 40, 40]


def test_events_a_second_follow_a_change_of_pace():
    page = reporter.Reporter(None, print)
    page._began, page._slots = 0, 1
    page._counts = reporter.deque([(0, 0)])
    for second in range(1, 101):
        page._latest = second, 10 * second + 90 * max(second - 50, 0)
        rate = page._rate()
    assert rate == 100


@pytest.mark.long
def test_in_a_browser(tmp_path, gate):
    with dashboard_client() as client, Browser(tmp_path) as browser, ThreadPoolExecutor() as pool:
        held = pool.submit(ts.run, FAILING | {"title": MARKUP}, client=client)
        wait_until(lambda: client in server._pages, "the page")
        browser.call("Page.navigate", url=address(client, "status"))
        browser.wait_for("Sweep")
        browser.evaluate("document.querySelector('a[href=sweep]').click()")
        browser.wait_for("running")
        gate.set()
        browser.wait_for("finished, with failures")
        browser.wait_for(held.exception().failures[0].message)
        assert browser.text("h2 .title") == MARKUP
        assert browser.evaluate("document.images.length + (window.broken ?? 0)") == 0
        colours = browser.evaluate(
            "{ const map = document.querySelector('.map'), pen = map.getContext('2d');"
            "[0.5, 0.9].map(x => [...pen.getImageData(x * map.width, 50, 1, 1).data]) }"
        )
        assert colours == [[8, 86, 138, 255], [213, 94, 0, 255]]

        samples = {"k": np.linspace(4, 5, 100_000)}
        large = ts.load(DECAY, {"sweep": {}, "run.realisations": 2}, samples=samples)
        ds = ts.run(large, client=client)
        browser.wait_for("200,000 of 200,000 realisations")
        browser.wait_for(f"sample = 0 (k = 4): 100% done. Mean {float(ds.counts[0].mean()):g}")
        browser.wait_for("2 threads")

        assert not [e for e in browser.events if e["method"] == "Runtime.exceptionThrown"]
        asked = [e["params"] for e in browser.events if e["method"] == "Network.requestWillBeSent"]
        ours = [p["request"]["url"] for p in asked if p["documentURL"] == address(client)]
        assert ours and all(url.startswith(address(client, "")) for url in ours)
