"""`thetasweep check` says and draws what was read."""

import numpy as np
import pytest
from PIL import Image

from thetasweep.cli.main import main


def test_it_tells_what_each_file_held_and_draws_it(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "od.csv").write_text(",$a^,b\n$a^,5,70\nb,15,0\n")
    (tmp_path / "rain.csv").write_text("day,mm\n1 Mar 2020,1\n2 Mar 2020,NA\n4 Mar 2020,5\n")
    (tmp_path / "prior.csv").write_text("id,k\na,1\nb,3\n")
    (tmp_path / "towns.toml").write_text("""
        graph.edges = { matrix = "od.csv" }
        regions.home = 'name == "b"'
        inputs = { rain = { table = "rain.csv", time = "day", value = "mm" }, more = "k * rain" }
        parameters.k = 1
        species.A = 1
        sweep.sample = "prior.csv"
        run.times = 5
    """)
    assert main(["check", "towns.toml"]) == 2
    assert "origin = 2020-03-01" in capsys.readouterr().err
    assert main(["check", "towns.toml", "--set", "run.origin=2020-03-01"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[:4] == [
        "od.csv: a matrix, from each of 2 rows to each of 2 columns",
        "rain.csv: 2 values of 'mm', from 1 to 5, for 'day' from 2020-03-01 to 2020-03-04; 1 gap",
        "prior.csv: 2 samples of k",
        "The graph has 2 nodes, 2 directed edges.",
    ]
    drawn = sorted(path.name for path in (tmp_path / "towns-check").iterdir())
    assert drawn == ["graph.png", "inputs.png", "regions.png"]
    assert not list(tmp_path.glob("*.zarr"))


@pytest.mark.parametrize("shape", [[12], [3, 4], [3, 4, 1]])
def test_it_draws_regions_and_replaces_only_its_own_figures(tmp_path, capsys, shape):
    pixels = (np.arange(12, dtype="u1") // 7).reshape(shape[:2])
    Image.fromarray(np.atleast_2d(pixels)).save(tmp_path / "cell.png")
    (study := tmp_path / "cell.toml").write_text(
        f'lattice.shape = {shape}\nregions.cell.image = "cell.png"\nspecies.A = 1\nrun.times = 1'
    )
    (tmp_path / "regions.png").write_text("mine")
    assert main(["check", str(study), "--out", str(tmp_path)]) == 2
    assert "cell.png: 5 of " in capsys.readouterr().out
    assert main(["check", str(study), "--out", str(tmp_path / "new")]) == 0
    assert Image.open(tmp_path / "new" / "regions.png").width > 100
