import json
import re
from html.parser import HTMLParser

import pytest
from matplotlib.figure import Figure

import thetasweep as ts
from thetasweep.cli.main import main
from thetasweep.studies.paper import birth_death, report
from thetasweep.studies.paper.claims import Claim, above
from thetasweep.studies.paper.exhibits import Exhibit, Section
from thetasweep.studies.paper.measures import Measure
from thetasweep.studies.paper.runner import Runner

MAIN = [*(f"Figure {n}" for n in range(1, 9)), "Table 1"]
OTHERS = [*(f"Figure S{n}" for n in range(1, 9)), "Figure E1", "Figure E2", "Figure E3", "Table E1"]


class TinyRunner(Runner):
    """Three realisations of cheaper models, whose numbers mean nothing."""

    def study(self, sweep):
        cheaper = {"parameters.D": 0.01} if sweep.study == "min" else {}
        if sweep.store.startswith(("lattice", "fisher", "methods-fisher")):
            cheaper = {"parameters.D": 0.05, "parameters.growth": 0.1}
        return ts.load(sweep.study, {**sweep.overrides, **cheaper, "run.realisations": 3})


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags = []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def values(self, name):
        return [attributes[name] for _, attributes in self.tags if name in attributes]


def verdicts(out):
    return json.loads((out / "verdicts.json").read_text("utf-8"))


@pytest.mark.long
def test_every_figure_is_drawn_and_judged_in_one_self_contained_page(tmp_path, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda self, path, **_: path.write_bytes(b"image"))
    report.reproduce(TinyRunner(tmp_path / "stores", options={"workers": 1}), tmp_path)
    stems = {name.lower().replace(" ", "-") for name in MAIN + OTHERS}
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == stems
    rows = verdicts(tmp_path)
    assert {row["figure"] for row in rows} == {*MAIN, *OTHERS} - {"Table E1"}
    assert len(
        re.findall(r"^\| (Figure|Table) \w?\d", (tmp_path / "verdicts.md").read_text("utf-8"), re.M)
    ) == len(rows)
    page = Page(tmp_path / "report.html")
    assert all(source.startswith("data:") for source in page.values("src"))
    assert set(page.values("href")) <= {"data:,", *(f"#{name}" for name in page.values("id"))}


def test_one_study_agrees_with_the_master_equation_and_its_store_is_reused(tmp_path):
    command = ["paper", "--only", "birth-death", "--out", str(tmp_path), "--workers", "1"]
    assert main([*command, "--no-dashboard"]) == 0
    rows = verdicts(tmp_path)
    assert [row["verdict"] for row in rows[:4]] == ["holds", "holds", "differs", "differs"]
    for row, exact in ((rows[2], 6 / 5.0339), (rows[3], 1.3337 / 1.7808)):
        measure = row["measures"][0]
        assert abs(measure["value"] - 100 * (exact - 1)) < 4 * measure["standard_error"]

    first = ts.open(tmp_path / "stores" / "birth-death.zarr").cpu_time.compute()
    fewer = Runner(tmp_path / "stores", quick=True).run(birth_death.PATHS._replace(quick=8))
    assert fewer.sizes["realisation"] == 8
    assert fewer.cpu_time.equals(first / 1024)


def test_text_stays_text_in_the_page(tmp_path, monkeypatch):
    text = '"><script>alert(1)</script>'
    claim = Claim("Figure 1", text, text, text, {text: Measure(-1)}, above(0), why=text)
    section = Section(text, text, [claim], [Exhibit("Figure 1", text, Figure((1, 1)))])
    monkeypatch.setattr(birth_death, "reproduce", lambda runner: section)
    report.reproduce(Runner(tmp_path), tmp_path, ["birth-death"])
    assert "script" not in {tag for tag, _ in Page(tmp_path / "report.html").tags}


def test_a_report_that_is_not_ours_is_refused_before_anything_runs(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    with pytest.raises(ts.StudyError, match="did not write it"):
        report.reproduce(Runner(tmp_path / "stores"), tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
