"""The Docker services, run as plain processes, and a real SLURM of one node."""

import getpass
import os
import re
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import urllib.error
import urllib.request
from pathlib import Path

import pytest
import yaml
from support.dashboard import Browser
from support.processes import done_in, free_port, wait_until
from support.runs import assert_same, population

import thetasweep as ts
from thetasweep.pipeline.store.format.checkpoints import FOLDER
from thetasweep.pipeline.store.status import read_status

COMPOSE = Path(__file__).parents[3] / "docker-compose.yml"
SERVICES = yaml.safe_load(COMPOSE.read_text())["services"]
ONE_JOB = ["--slurm", 1, "--slurm-host", "127.0.0.1", "--dashboard", 0]
SLURM = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={control}
SlurmdPort={node}
SlurmUser={user}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES
"""


def status_of(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(url, timeout=30) as answer:
            return answer.status
    except urllib.error.HTTPError as error:
        return error.code
    except OSError:
        return None


def test_the_services_share_a_volume_and_publish_on_loopback_only():
    assert all(service["volumes"] == ["data:/data"] for service in SERVICES.values())
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert ports
    assert all(port.startswith("127.0.0.1:") for port in ports)


def test_docker_compose_accepts_the_file():
    if not shutil.which("docker-compose"):
        pytest.skip("`docker-compose` is not on the PATH; conda-forge has it")
    command = ["docker-compose", "--file", COMPOSE, "config", "--services"]
    assert set(subprocess.check_output(command, text=True).split()) == set(SERVICES)


@pytest.mark.long
def test_the_commands_of_the_services_make_a_working_cluster(processes, out):
    pytest.importorskip("jupyterlab")
    ports = {port: str(free_port()) for port in ("8786", "8787", "8888")}
    local = {**ports, "0.0.0.0": "127.0.0.1", "//scheduler": "//127.0.0.1"}
    started = {}
    for name, service in SERVICES.items():
        command = re.sub("|".join(map(re.escape, local)), lambda m: local[m[0]], service["command"])
        # The container's user is not root.
        extra = ["--allow-root"] if name == "jupyter" and os.geteuid() == 0 else []
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        runtime = str(processes.folder)
        started[name] = processes.start(
            *command.split(), *extra, PATH=path, JUPYTER_RUNTIME_DIR=runtime
        )
    try:
        wait_until(lambda: "Registered to" in started["worker"].output(), "the worker")
        ds = ts.run(population(), out, scheduler=f"tcp://127.0.0.1:{ports['8786']}")
        assert_same(ts.run(population()), ds)
        assert status_of(f"http://127.0.0.1:{ports['8787']}/status") == 200
        token = wait_until(
            lambda: re.search(r"token=\w{20,}", started["jupyter"].output()), "a token"
        )
        contents = f"http://127.0.0.1:{ports['8888']}/api/contents"
        assert status_of(contents) == 403
        assert status_of(f"{contents}?{token[0]}") == 200
    finally:
        started["worker"].terminate()  # so that it ends its own child
        started["worker"].wait(30)


@pytest.fixture
def slurm(processes, monkeypatch):
    if not all(map(shutil.which, ["slurmctld", "slurmd", "munged"])) or os.geteuid() != 0:
        pytest.skip("starting SLURM needs root, and Debian's slurm-wlm and munge")
    pytest.importorskip("dask_jobqueue")
    folder = processes.folder / "slurm"
    folder.mkdir()
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    if not socket.gethostbyname(host).startswith("127."):
        pytest.skip("SLURM would listen at this machine's name, which is not on loopback")
    config = SLURM.format(
        host=host, user=user, folder=folder, control=free_port(), node=free_port()
    )
    (folder / "slurm.conf").write_text(config)
    (folder / "munge.key").write_bytes(secrets.token_bytes(64))
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    processes.start("munged", "--foreground", "--force", f"--socket={folder}/munge.socket", *files)
    wait_until((folder / "munge.socket").exists, "munge", seconds=20)
    daemons = [processes.start(name, "-D") for name in ("slurmctld", "slurmd")]

    def ask(*command):
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout.split()

    wait_until(lambda: ask("sinfo", "-h", "-o", "%T") == ["idle"], "SLURM", seconds=60)
    yield ask
    ask("scancel", "--partition=main")
    wait_until(lambda: not ask("squeue", "-h"), "the jobs to end", seconds=60)
    for daemon in daemons:
        daemon.terminate()
        daemon.wait(30)


@pytest.mark.long
def test_slurm_jobs_run_a_study_are_replaced_and_end_with_it(slurm, processes, out):
    refused = processes.run(population(), out, *ONE_JOB, "--slurm-partition", "absent")
    assert refused.wait(120) == 2
    assert "SLURM refuses the job" in refused.output()

    study = population(run__times=[0, 1, 5000], run__realisations=4000)
    run = processes.run(study, out, *ONE_JOB)
    processes.wait_for_progress(run, out)
    slurm("scancel", "--signal=KILL", "--full", *slurm("squeue", "-h", "-o", "%i"))
    assert done_in(out) < 4 * 4000
    assert run.wait(300) == 0, run.output()
    assert "Traceback" not in run.output()
    assert len(list(processes.folder.glob("thetasweep-slurm/*.err"))) == 2
    assert_same(ts.run(study), ts.open(out))
    wait_until(lambda: not slurm("squeue", "-h"), "the jobs to end", seconds=30)


@pytest.mark.long
def test_the_page_follows_a_slurm_run_from_job_to_job(slurm, processes, out, tmp_path):
    def text():
        return browser.evaluate("document.body.innerText")

    def done():
        return int(re.search(r"([\d,]+) of [\d,]+ realisations", text())[1].replace(",", ""))

    study = population(run__times=[0, 1, 5000], run__realisations=10**5)
    slurm("scontrol", "update", "PartitionName=main", "State=DOWN")  # so that the job waits
    with Browser(tmp_path / "browser") as browser:
        run = processes.run(study, out, *ONE_JOB)
        found = wait_until(lambda: re.search(r"Dashboard: (\S+)\n", run.output()), "the address")
        assert re.fullmatch(r"http://127\.0\.0\.1:\d+/sweep", found[1])
        browser.call("Page.navigate", url=found[1])
        browser.wait_for("No study has begun")
        slurm("scontrol", "update", "PartitionName=main", "State=UP")
        browser.wait_for("thetasweep-0 at tls://127.0.0.1:")
        browser.wait_for("Mean")
        wait_until(done, "some realisations")
        slurm("scancel", "--signal=KILL", "--full", *slurm("squeue", "-h", "-o", "%i"))
        wait_until(lambda: "thetasweep-0" not in text(), "the worker to go")
        browser.wait_for("thetasweep-1")
        before = done()
        wait_until(lambda: done() > before, "the next job's realisations")
        run.send_signal(signal.SIGINT)
        assert run.wait(30) == 130
        browser.wait_for("Interrupted.")
        assert done() == done_in(out)
        assert not [e for e in browser.events if e["method"] == "Runtime.exceptionThrown"]
    assert "Traceback" not in run.output()


def site(folder, **settings):
    """The environment in which dask-jobqueue finds these settings."""
    settings = {key.replace("_", "-"): value for key, value in settings.items()}
    (folder / "site.yaml").write_text(yaml.safe_dump({"jobqueue": {"slurm": settings}}))
    return {"DASK_CONFIG": str(folder / "site.yaml")}


@pytest.mark.long
def test_slurm_in_an_odd_folder_with_a_sites_settings_resumes_and_stops(slurm, processes, out):
    processes.folder /= 'My "own" Project\'s 5%j'
    processes.folder.mkdir()
    settings = site(
        out.parent,
        walltime="00:07:00",
        job_extra_directives=["--comment=site"],
        worker_extra_args=["--resources", "licence=1"],
    )
    study = population(run__times=[0, 1e10], run__realisations=1, sweep={})
    options = [*ONE_JOB, "--slurm-option=--nice=3", "--checkpoint", 0.5]
    run = processes.run(study, out, *options, before="", **settings)

    def saved_time():
        assert run.poll() is None, run.output()
        return any(out.glob(f"{FOLDER}/*.label")) and read_status(out).saved[0].time

    wait_until(saved_time, "a checkpoint")
    job, *asked = slurm("squeue", "-h", "-o", "%i %l %k %y")
    assert asked == ["7:00", "site", "3"]
    assert "licence=1" in slurm("scontrol", "write", "batch_script", job, "-")
    assert "tls://" in (processes.folder / f"thetasweep-slurm/thetasweep-{job}.err").read_text()
    slurm("scancel", job)  # as at a time limit
    wait_until(lambda: job not in slurm("squeue", "-h", "-o", "%i"), "the job to end")
    reached = saved_time()
    assert wait_until(lambda: (now := saved_time()) != reached and now, "another job") > reached
    run.send_signal(signal.SIGINT)
    assert run.wait(30) == 130
    assert "Traceback" not in run.output()
    wait_until(lambda: not slurm("squeue", "-h"), "the jobs to end", seconds=40)


@pytest.mark.long
def test_slurm_jobs_that_never_connect_are_tried_again_and_then_quoted(slurm, processes, out):
    settings = site(out.parent, job_script_prologue=["echo no such module >&2", "exit 1"])
    run = processes.run(population(), out, *ONE_JOB, **settings)
    assert run.wait(120) == 1
    assert re.search(r"no SLURM job has started a worker.*\.err:\n  no such module", run.output())
    assert len(list(processes.folder.glob("thetasweep-slurm/*.err"))) == 3
    assert not out.exists()
