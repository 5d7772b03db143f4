import re
import sys
from pathlib import Path

import numpy as np
import pytest
from support.sbml_files import propensities, starts

import thetasweep as ts
from thetasweep.models.sbml import read_sbml
from thetasweep.models.sbml.source import antimony

pytest.importorskip("antimony")

SIR = """\
// Kermack and McKendrick
model sir()
  infect: S + I -> 2 I; b * S * I
  recover: I => R; g * I
  S = 99; I = 1; R = 0
  b = 0.02; g = 1
end
"""
WRITTEN = ts.Model(
    {"S": 99, "I": 1, "R": 0},
    {"S + I -> 2 I": {"rate": "b", "name": "infect"}, "I -> R": {"rate": "g", "name": "recover"}},
    {"b": 0.02, "g": 1},
)


@pytest.mark.parametrize("name", ["sir.ant", "SIR.ANT", "sir.txt", "sir"])
def test_a_file_is_the_model_that_one_would_write(tmp_path, name):
    (tmp_path / name).write_text(SIR)
    study = ts.load(tmp_path / name)
    assert study.model == WRITTEN
    assert study.title.lower() == "sir"


def test_a_text_loads_by_itself_and_under_the_key(tmp_path):
    (tmp_path / "sir.ant").write_text(SIR)
    (tmp_path / "by-path.toml").write_text('sbml = "sir.ant"\n[run]\ntimes = [1]')
    (tmp_path / "inline.toml").write_text(f'sbml = """\n{SIR}"""\n[run]\ntimes = [1]')
    for source in (SIR, tmp_path / "by-path.toml", tmp_path / "inline.toml"):
        assert ts.load(source).model == WRITTEN
    assert read_sbml(SIR) == WRITTEN
    study = ts.load(SIR, ["parameters.g=3", "species.I=5"])
    assert propensities(study.model, S=0, I=2)[1] == 6
    assert ts.load(study.to_toml()) == study


@pytest.mark.parametrize(
    "data",
    [
        SIR.encode("utf-8-sig"),
        SIR.encode("utf-16"),
        SIR.replace("\n", "\r").encode(),
        SIR.replace("\n", "\r\n").replace("Kermack", "Müller").encode("cp1252"),
        SIR.replace("->", "→").replace(" * ", "\xa0×\xa0").rstrip().encode(),
    ],
)
def test_a_file_may_be_saved_in_other_ways(tmp_path, data):
    (tmp_path / "sir.ant").write_bytes(data)
    assert read_sbml(tmp_path / "sir.ant") == WRITTEN


def test_one_line_runs_as_theory_says():
    text = "-> A; k; A -> ; A; k = 20; A = 0; at time > 1: k = 0"
    counts = ts.run(ts.load(text, {"run": {"times": [1, 2], "realisations": 2000, "seed": 1}}))
    means = 20 * (1 - np.exp(-1)) * np.exp([0, -1])  # of Poisson counts
    errors = counts.counts.sel(species="A").mean("realisation").values - means
    assert (abs(errors) < 4 * np.sqrt(means / 2000)).all()


@pytest.mark.parametrize(
    "options", [{}, {"units": "nmol", "volume": 1e-14}, {"lattice": ts.Lattice([2])}]
)
def test_dropping_the_default_compartment_changes_no_number(tmp_path, options):
    text = """compartment c = 2; species C in c = 4
        2 A + B -> C; k * A * A * B - C; $X -> A; X / (1 + B)
        A = 2 * B; B = 6; X = 2; k = 0.1; at A > 30: B = B + 2"""
    direct, converted = (
        read_sbml(source, **options) for source in (text, antimony.to_sbml(text, tmp_path))
    )
    assert "default_compartment" in set(converted.parameters) - set(direct.parameters)
    state = {"A": 5, "B": 7, "C": 3, "X": 2}
    assert propensities(direct, **state) == pytest.approx(propensities(converted, **state))
    assert starts(direct) == pytest.approx(starts(converted))


def test_a_species_without_a_value_starts_at_zero_with_a_warning():
    with pytest.warns(ts.StudyWarning, match="no initial value is given for B"):
        assert starts(read_sbml("A -> B; A; A = 3")) == {"A": 3, "B": 0}


def test_an_import_is_found_beside_the_file_and_read_afresh(tmp_path):
    (tmp_path / "main.ant").write_text('import "part.ant"\nm: decay(X)\n-> X; 2')
    for count in (3, 4):
        (tmp_path / "part.ant").write_text(f"model decay(A)\n A => ; A; A = {count}\nend")
        assert starts(ts.load(tmp_path / "main.ant").model) == {"X": count}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A -> ; k * A\nA = 10\nk = 0,5", "line 3, 'k = 0,5', is not valid Antimony"),
        ("A -> ; λ * A", "must be ASCII"),
        ("A -> ; k * A; A = 1", "'k' has no value"),
        ("model m()\nA -> ; A; A = 1\nend\nA = 7", r"model \*name"),
        ("A -> ; A; A = 1\0; A = 2", "not text"),
    ],
)
def test_a_mistake_is_named(text, message):
    with pytest.raises(ts.StudyError, match=message):
        ts.load(text)


def test_a_missing_package_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "antimony", None)
    with pytest.raises(ts.StudyError, match="pip install antimony"):
        ts.load(SIR)


def test_a_library_that_hangs_or_dies_leaves_a_message(monkeypatch):
    monkeypatch.setattr(antimony, "_SCRIPT", "import sys; sys.exit('no such library')")
    with pytest.raises(ts.StudyError, match="the antimony package failed: no such library"):
        ts.load("Dies -> ; 1")
    monkeypatch.setattr(antimony, "_SCRIPT", "import time; time.sleep(60)")
    monkeypatch.setattr(antimony, "SECONDS", 0.1)
    with pytest.raises(ts.StudyError, match="within the limit"):
        ts.load("Hangs -> ; 1")


def test_the_manuals_examples_load():
    page = (Path(__file__).parents[4] / "docs" / "other-formats.md").read_text("utf-8")
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL))
    namespace = {}
    exec(blocks["python"], namespace)
    assert namespace["study"].sweep == {"b": (0.01, 0.02)}
    assert ts.load(blocks["toml"]).model.reactions == WRITTEN.reactions[:1]
