import importlib.util
import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from thetasweep.studies.paper import methods, report
from thetasweep.studies.paper.claims import Claim, above
from thetasweep.studies.paper.exhibits import Exhibit, Section
from thetasweep.studies.paper.measures import Measure
from thetasweep.studies.paper.runner import Runner

DOCS = Path(__file__).parents[3] / "docs"


def test_a_run_of_one_study_refreshes_that_study_alone(tmp_path, monkeypatch):
    docs, out = tmp_path / "docs", tmp_path / "out"
    (docs / "figures").mkdir(parents=True)
    for name in ("update_paper.py", "paper.md", "paper-verdicts.md"):
        shutil.copy(DOCS / name, docs)
    spec = importlib.util.spec_from_file_location("update_paper", docs / "update_paper.py")
    spec.loader.exec_module(script := importlib.util.module_from_spec(spec))
    claim = Claim("Figure E3", "a new claim", "", "", {"": Measure(-1)}, above(0))
    section = Section("", "", [claim], [Exhibit("Figure E3", "", Figure((1, 1)))])
    monkeypatch.setattr(methods, "reproduce", lambda runner: section)
    others = (docs / "paper-verdicts.md").read_text("utf-8").partition("\n## methods")[0]

    report.reproduce(Runner(out, quick=True), out, ["methods"])
    with pytest.raises(SystemExit, match="quick"):
        script.main(out)
    report.reproduce(Runner(out), out, ["methods"])
    script.main(out)
    script.main(out)
    kept, _, new = (docs / "paper-verdicts.md").read_text("utf-8").partition("\n## methods")
    assert (kept, new.count("a new claim")) == (others, 1)
    summary = (docs / "paper.md").read_text("utf-8")
    assert "#methods) | 0 | 1 | 0 |" in summary
    assert "(figures/figure-e3.png)" in summary
