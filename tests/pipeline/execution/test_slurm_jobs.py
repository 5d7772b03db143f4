"""The keeping of SLURM jobs, against a queue in memory. test_deployment.py has a real SLURM."""

import argparse
import subprocess
from pathlib import Path

import dask
import pytest
from support.processes import wait_until

from thetasweep.cli import slurm, slurm_jobs


@pytest.fixture
def queue(monkeypatch):
    """The worker's name in each job, by its number."""
    jobs, numbers = {}, iter(range(100, 200))

    def call(program, *arguments, script=""):
        answer = "\n".join(jobs)
        if program == "sbatch":
            jobs[number := str(next(numbers))] = script.split()[-1]
            answer = f"Quota: 5 hours left\nSubmitted batch job {number}\n"
        for number in arguments if program == "scancel" else ():
            jobs.pop(number, None)
        return subprocess.CompletedProcess(program, 0, answer, "")

    monkeypatch.setattr(slurm_jobs, "_call", call)
    monkeypatch.setattr(slurm_jobs, "POLL_SECONDS", 0.001)
    monkeypatch.setattr(slurm_jobs, "ASK_SECONDS", 0)
    return jobs


def test_a_job_that_ends_is_replaced_until_too_many_have_never_connected(queue, tmp_path):
    connected, reasons = set(), []

    def end(number, next_number):
        connected.discard(queue.pop(str(number)))
        wait_until(lambda: str(next_number) in queue or reasons, "another job", seconds=10)

    with slurm_jobs.Jobs("worker", 1, tmp_path, connected.copy, reasons.append) as jobs:
        end(100, 101)
        end(101, 102)
        connected.add(queue["102"])
        wait_until(lambda: not jobs._failures, "the worker to be seen", seconds=10)
        (tmp_path / "thetasweep-105.err").write_text("python: not found\n")
        for number in range(102, 106):
            assert not reasons
            end(number, number + 1)
    [reason] = reasons
    assert reason.endswith("thetasweep-105.err:\n  python: not found")


def test_every_job_is_cancelled_at_the_end(queue, tmp_path):
    with slurm_jobs.Jobs("worker", 3, tmp_path, set, pytest.fail):
        wait_until(lambda: len(set(queue.values())) == 3, "three jobs", seconds=10)
    assert not queue


def test_flags_come_before_a_sites_settings_and_lists_are_joined(tmp_path):
    slurm.add_slurm_arguments(parser := argparse.ArgumentParser())
    site = {"cores": 8, "memory": "9GB", "walltime": "4:00:00", "job_extra_directives": ["--a"]}
    options = slurm._job_options(parser.parse_args([]), site, tmp_path)
    assert [options[key] for key in ("cores", "memory", "walltime")] == [8, "9GB", "4:00:00"]
    flags = parser.parse_args(["--slurm-cores=2", "--slurm-time=5", "--slurm-option=--b"])
    options = slurm._job_options(flags, site, tmp_path / "a 5%j")
    assert [options[key] for key in ("cores", "memory", "walltime")] == [2, "4GB", "5"]
    first, errors, _, last = options["job_extra_directives"]
    assert (first, errors, last) == ("--a", f'-e "{tmp_path}/a 5%%j/thetasweep-%j.err"', "--b")


@pytest.mark.parametrize("answer", ["Submitted batch job 7 on cluster far", "7;far"])
def test_a_job_on_a_named_cluster_is_submitted_once_and_cancelled(answer, monkeypatch, tmp_path):
    calls = []

    def call(program, *arguments, script=""):
        calls.append((program, *arguments))
        seen = "CLUSTER: far\n7\n" if "--clusters=far" in arguments else ""
        return subprocess.CompletedProcess(program, 0, answer if script else seen, "")

    monkeypatch.setattr(slurm_jobs, "_call", call)
    monkeypatch.setattr(slurm_jobs, "POLL_SECONDS", 0.001)
    monkeypatch.setattr(slurm_jobs, "ASK_SECONDS", 0)
    with slurm_jobs.Jobs("worker", 1, tmp_path, set, pytest.fail):
        wait_until(lambda: len(calls) > 5, "SLURM to be asked", seconds=10)
    assert calls.count(("sbatch",)) == 1
    assert calls[-1] == ("scancel", "--clusters=far", "7")


def submitted(flags, monkeypatch, check=lambda script: None):
    """The script that `--slurm 1` submits with these flags."""
    scripts = []

    def call(program, *arguments, script=""):
        scripts.extend([script] if script else [])
        return subprocess.CompletedProcess(program, 0, "7", "")

    monkeypatch.setattr(slurm_jobs, "_call", call)
    slurm.add_slurm_arguments(parser := argparse.ArgumentParser())
    with slurm.slurm_client(
        parser.parse_args(["--slurm=1", "--slurm-host=127.0.0.1", *flags]), None
    ):
        check(scripts[0])
    return scripts[0]


@pytest.mark.parametrize(
    ("flags", "cpus", "memory"),
    [([], 40, "90G"), (["--slurm-memory=4000"], 40, "4000M"), (["--slurm-cores=2"], 2, "3815M")],
)
def test_flags_replace_a_sites_job_size(flags, cpus, memory, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    slurm._cluster_class()  # its import sets the defaults
    with dask.config.set({"jobqueue.slurm.job-cpu": 40, "jobqueue.slurm.job-mem": "90G"}):
        lines = submitted(flags, monkeypatch).splitlines()
    assert f"#SBATCH --cpus-per-task={cpus}" in lines
    assert f"#SBATCH --mem={memory}" in lines


def test_a_folders_name_stays_text_in_the_job_script(monkeypatch, tmp_path):
    (folder := tmp_path / "$HOME `a` b").mkdir()
    monkeypatch.chdir(folder)
    keys = []

    def check(script):
        command = script.strip().splitlines()[-1]
        words = subprocess.check_output(
            ["sh", "-c", f"printf '%s\\n' {command}"], text=True
        ).splitlines()
        keys.append(Path(words[words.index("--tls-key") + 1]))
        assert "PRIVATE KEY" in keys[0].read_text()
        assert keys[0].parent.stat().st_mode & 0o077 == 0

    submitted([], monkeypatch, check)
    assert keys[0].is_relative_to(folder) and not keys[0].exists()
