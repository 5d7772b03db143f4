"""The package as users get it: built into a wheel, or installed from a repository."""

import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["package-dir"]


def test_the_wheel_holds_every_source_and_data_file_under_one_name(tmp_path):
    source, expected = tmp_path / "source", set()
    for package, folder in FOLDERS.items():
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__")
        )
        files = (path for path in (source / folder).rglob("*") if path.is_file())
        expected |= {Path(*package.split("."), f.relative_to(source / folder)) for f in files}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        source,
    ]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert {Path(name) for name in wheel.namelist() if ".dist-info/" not in name} == expected


@pytest.mark.long
def test_an_install_from_a_git_url_runs_a_bundled_study(tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    programs = tmp_path / "venv" / "bin"
    subprocess.run([programs / "pip", "install", "--quiet", f"git+{ROOT.as_uri()}"], check=True)
    run = ["run", "fisher", "--out", "f.zarr", "--set", "run.realisations=2"]
    for arguments in (run, ["plot", "f.zarr", "--out", "figures"]):
        subprocess.run([programs / "thetasweep", *arguments], cwd=tmp_path, check=True)
    assert (tmp_path / "figures" / "wave_speed.png").stat().st_size > 10_000
