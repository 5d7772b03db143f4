import json
import subprocess
import sys

import pytest
from support.processes import as_arguments
from support.runs import assert_same, population

import thetasweep as ts
from thetasweep.cli.main import main
from thetasweep.cli.run import _netting


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(study, *options):
        path = study if isinstance(study, str) else as_arguments(study, tmp_path)
        return main(["run", str(path), "--out", "out.zarr", "--no-dashboard", *options])

    return command


def test_run_puts_results_on_stdout_and_progress_on_stderr(run, capsys):
    assert run(population(), "--set", "run.realisations=9", "--set", "run.seed=3") == 0
    printed, ds = capsys.readouterr(), ts.open("out.zarr")
    assert_same(ts.run(population(run__realisations=9, run__seed=3)), ds)
    assert "9 realisations at each of 4 points" in printed.out
    assert f"{int(ds.events.sum()):,} events" in printed.out
    assert "36/36" in printed.err
    assert "against 2 N -> N" in printed.err
    assert main(["status", "out.zarr"]) == 0
    assert "Finished: 36 of 36" in capsys.readouterr().out


def test_options_may_come_first_and_early_ends_are_counted(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study = as_arguments(population(), tmp_path)
    assert main(["run", "--no-dashboard", "--set", "run.max_events=2", str(study)]) == 0
    assert "160 realisations ended early" in capsys.readouterr().out
    assert (ts.open(f"{study.stem}.zarr").events == 2).all()


def test_an_exact_run_lists_no_netting(run, capsys):
    run(population(sweep__theta=["inf"]))
    assert "Netted" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "lines"),
    [
        ({}, 1),
        ({"run__noise": "keep"}, 0),
        ({"sweep__theta": ["inf"]}, 0),
        ({"run__net": "diffusion"}, 0),
    ],
)
def test_the_papers_rule_is_said_to_drop_noise_where_it_does(changes, lines):
    said = _netting(population(**changes)).splitlines()
    assert sum("removes" in line and 'noise = "drop"' in line for line in said) == lines


def test_a_failing_point_exits_with_1_and_shows_in_the_status(run, capsys):
    assert run(population(parameters__birth=100, sweep={"limit": [1e6, 21]})) == 1
    assert "limit = 21, realisation" in capsys.readouterr().err
    main(["status", "out.zarr"])
    text = capsys.readouterr().out
    assert "Unfinished: 40 of 80" in text
    assert "limit = 21: 0 of 40" in text
    main(["status", "out.zarr", "--json"])
    status = json.loads(capsys.readouterr().out)
    assert status["gaps"] == [{"point": {"limit": 21}, "done": 0, "total": 40}]
    assert (status["finished"], status["running"], len(status["failures"])) == (False, False, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fischer"], "did you mean 'fisher'"),
        (["absent.toml"], "absent.toml"),
        (["fisher", "--set", "run.realisation=3"], "realisations"),
        (["fisher", "--workers", "0"], "workers must be"),
        (["fisher", "--dashboard", "there"], "HOST:PORT"),
        (["fisher", "--slurm-cores", "4"], "without --slurm"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(run, capsys, tmp_path, arguments, message):
    assert run(*arguments) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert not (tmp_path / "out.zarr").exists()


def test_status_of_no_store_is_bad_input(tmp_path, capsys):
    assert main(["status", str(tmp_path / "absent.zarr")]) == 2
    assert "no store" in capsys.readouterr().err


def test_help_imports_no_large_library():
    code = (
        "import sys; from thetasweep.cli.main import build_parser; build_parser().format_help();"
        "print(*{'numpy', 'numba', 'xarray', 'dask', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_every_public_name_can_be_had():
    assert all(getattr(ts, name) for name in ts.__all__)
    assert ts.load("fisher").title
    assert {"load", "analysis", "Study"} <= set(ts.__all__) < set(dir(ts))
    assert not hasattr(ts, "misspelt")
