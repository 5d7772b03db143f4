"""The page as its reader sees it, in Chromium."""

import pytest
from support.dashboard import Browser, address
from support.processes import wait_until

import thetasweep as ts

pytestmark = pytest.mark.long

DECAY = {
    "parameters": {"k": 1, "j": 1},
    "species": {"N": 3},
    "reactions": {"N ->": "k * j"},
    "run": {"times": [1], "realisations": 40, "seed": 1},
    "sweep": {"j": [1, 2], "k": [1, 2, 3]},
}
CLOSE = {"j": [1e-5, 1.00000001e-5], "k": [1, 1.00001, 1.0000100001]}
# Draws the newest run again, and gives each text on one canvas, and whether all of it is in view.
DRAWN = """{
  const found = [], pen = document.querySelector('%s').getContext('2d');
  pen.fillText = text => {
    const { a, e } = pen.getTransform(), box = pen.measureText(text);
    found.push([text, e - a * box.actualBoundingBoxLeft >= -1
      && e + a * box.actualBoundingBoxRight <= pen.canvas.width + 1]);
  };
  dispatchEvent(new Event('resize'));
  delete pen.fillText;
  found
}"""


@pytest.fixture
def browser(client, tmp_path):
    with Browser(tmp_path) as made:
        made.call("Page.navigate", url=address(client))
        yield made
        assert not [e for e in made.events if e["method"] == "Runtime.exceptionThrown"]


@pytest.fixture
def show(client, browser, request):
    """Runs a study, and waits until it has finished at the top of the page."""

    def run(changes, out=None, **options):
        title = request.node.name
        ts.run(ts.load(DECAY, {"title": title} | changes, **options), out, client=client)
        wait_until(
            lambda: (browser.text("h2 .title"), browser.text(".state")) == (title, "finished"),
            "the run",
        )

    return run


def test_two_runs_of_one_study_have_different_headings(show, browser):
    show({})
    first = browser.text("h2")
    show({})
    wait_until(lambda: browser.text("h2") != first, "another heading", 10)


def test_close_values_have_different_labels(show, browser):
    show({"sweep": CLOSE})
    labels = {text for text, _ in browser.evaluate(DRAWN % ".map")}
    assert labels == {"j", "1e-5", "1.00000001e-5", "k", "1", "1.00001", "1.0000100001"}
    browser.click(".map", 0.95, 0.7)
    assert browser.text(".point").startswith("j = 1.00000001e-5, k = 1.0000100001:")


def test_a_row_of_samples_has_its_parameters(show, browser):
    show({"sweep": {}}, samples={"k": [3, 0.25], "j": [1, 7]})
    browser.click(".map", 0.9, 0.3)
    assert browser.text(".point").startswith("sample = 1 (k = 0.25, j = 7):")


def test_a_click_or_a_key_marks_a_point_on_the_map_and_the_chart(show, browser):
    def pictures():
        canvases = "[...document.querySelector('.run').querySelectorAll('canvas')]"
        return browser.evaluate(f"{canvases}.map(canvas => canvas.toDataURL())")

    show({})
    first = pictures()
    for _ in range(7):  # past the six links of the menu
        browser.press("Tab")
    for key, point in [("ArrowLeft", 1), ("ArrowRight", 2), ("ArrowRight", 3)]:
        browser.press(key)
        assert browser.text(".point").startswith(f"j = 1, k = {point}:")
    browser.press("ArrowDown")
    by_keys = pictures()
    browser.press("Home")
    assert pictures() == first
    browser.click(".map", 0.95, 0.7)
    assert pictures() == by_keys
    assert all(now != before for now, before in zip(by_keys, first, strict=True))


def test_a_narrow_window_hides_nothing(show, browser):
    size = {"width": 280, "height": 600, "deviceScaleFactor": 1, "mobile": False}
    browser.call("Emulation.setDeviceMetricsOverride", **size)
    show({"sweep": CLOSE, "observables.tiny": "1.234e-9 + 1e-14 * N", "record.moments": True})
    for canvas in (".map", ".chart"):
        drawn = browser.evaluate(DRAWN % canvas)
        assert len(drawn) > 3 and all(is_seen for _, is_seen in drawn), drawn
    root = "document.documentElement"
    assert browser.evaluate(f"{root}.scrollWidth <= {root}.clientWidth")
    top, bottom = (
        browser.evaluate(f"document.querySelector('.{name}').getBoundingClientRect().{side}")
        for name, side in [("map", "top"), ("point", "bottom")]
    )
    assert bottom - top < size["height"]  # the map and its point's numbers are seen together


@pytest.mark.parametrize(
    ("formula", "words"),
    [("1 / N", "Mean ∞ of"), ("-1 / N", "Mean −∞ of"), ("(N - 0.5) / 0", "both ∞ and −∞")],
)
def test_an_infinite_observable(show, browser, formula, words):
    show({"observables.ratio": formula, "record.moments": True})
    assert words in browser.text(".point")


def test_the_chart_begins_at_a_point_of_this_run(show, browser, out):
    ts.run(ts.load(DECAY, {"sweep.j": [0.5]}), out, workers=1)
    show({}, out)
    assert browser.text(".point").startswith("j = 1, k = 1: 100% done. Mean")
