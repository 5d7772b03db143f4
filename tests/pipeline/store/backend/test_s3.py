"""Stores on a real S3 server: Garage, on loopback."""

import pickle
import secrets
import shutil
import subprocess

import pytest
from support.processes import Processes, free_port, wait_until
from support.runs import EVERYTHING, assert_same, population

import thetasweep as ts
from thetasweep.kernels import simulator
from thetasweep.kernels.session import Session
from thetasweep.pipeline.store.backend import locate, s3
from thetasweep.pipeline.store.format import checkpoints
from thetasweep.pipeline.store.status import read_status

KEY, SECRET = f"GK{secrets.token_hex(12)}", secrets.token_hex(32)
CONFIG = """
metadata_dir = "{folder}/meta"
data_dir = "{folder}/data"
db_engine = "sqlite"
replication_factor = 1
rpc_bind_addr = "127.0.0.1:{rpc}"
rpc_public_addr = "127.0.0.1:{rpc}"
rpc_secret = "{secret}"

[s3_api]
s3_region = "garage"
api_bind_addr = "127.0.0.1:{port}"
"""


pytestmark = pytest.mark.usefixtures("no_settings")


@pytest.fixture(scope="module")
def garage(tmp_path_factory):
    if not shutil.which("garage"):
        pytest.skip("the S3 server `garage` is not on the PATH; conda-forge has it")
    folder, port = tmp_path_factory.mktemp("garage"), free_port()
    config = folder / "garage.toml"
    config.write_text(
        CONFIG.format(folder=folder, rpc=free_port(), port=port, secret=secrets.token_hex(32))
    )

    def order(words, check=True):
        command = ["garage", "-c", config, *words.split()]
        return subprocess.run(command, capture_output=True, text=True, check=check)

    with Processes(folder) as processes:
        processes.start("garage", "-c", config, "server")
        wait_until(lambda: order("status", check=False).returncode == 0, "Garage")
        order(f"layout assign -z here -c 1G {order('node id -q').stdout.partition('@')[0]}")
        order("layout apply --version 1")
        order("bucket create lab")
        order(f"key import --yes {KEY} {SECRET}")
        order(f"bucket allow --read --write lab --key {KEY}")
        yield f"http://127.0.0.1:{port}"


@pytest.fixture
def address(garage, no_settings, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", garage)
    monkeypatch.setenv("AWS_REGION", "garage")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
    return f"s3://lab/runs/{secrets.token_hex(4)}.zarr"


def objects(backend, folder=""):
    for name in backend.children(folder):
        key = f"{folder}/{name}".lstrip("/")
        data = backend.get(key)
        yield from objects(backend, key) if data is None else [data]


def test_a_bucket_holds_grows_and_replaces_a_store_without_the_credentials(address):
    assert_same(ts.run(EVERYTHING), ts.run(EVERYTHING, address))
    ts.run(population(), address, overwrite=True)
    larger = population(run__realisations=50, sweep__birth=[4, 5, 6])
    ts.run(larger, address)
    assert_same(ts.run(larger), ts.open(address))
    backend = locate(address)
    assert "wave_speed" not in backend.children()
    everything = b"".join([*objects(backend), pickle.dumps(backend)])
    assert b"stream_version" in everything
    assert KEY.encode() not in everything
    assert SECRET.encode() not in everything


def test_a_bucket_is_checked_and_repaired_whatever_its_path_holds(address):
    address += "/a::b [1]*%41 ü"
    ds, backend = ts.run(population(), address), locate(address)
    intact = list(objects(backend))
    backend.delete("counts/c.0.1.0.0.0")
    backend.put("events/c.0.0.0", backend.get("events/c.1.0.0"))
    for name in ("counts", "events"):
        with pytest.raises(ts.StudyError, match=f"{name}/c"):
            ds[name].compute()
    assert [fault.name for fault in read_status(address).faults] == ["counts/c.0.1.0.0.0"]
    ts.run(population(), address, verify=True)
    assert list(objects(backend)) == intact


def test_a_long_realisation_goes_on_from_a_checkpoint_in_a_bucket(address, monkeypatch):
    study = population(run__times=[0, 5000], run__realisations=2, sweep={})
    expected, advance, shares = ts.run(study), Session.advance, []

    def failing_once(session):
        shares.append(session.worth() / 2)
        if len(shares) == 6:
            raise OSError("gone")
        return advance(session)

    monkeypatch.setattr(simulator, "BUDGET", 3000)
    monkeypatch.setattr(Session, "advance", failing_once)
    with pytest.raises(ts.RunError, match="gone"):
        ts.run(study, address, checkpoint=0)
    assert len(read_status(address).saved) == 2
    assert_same(expected, ts.run(study, address))
    assert shares[6] == shares[5] > 0
    assert not locate(address).children(checkpoints.FOLDER)


def test_other_objects_are_never_written_over(address):
    locate(address).put("thesis.tex", b"mine")
    with pytest.raises(ts.StudyError, match="not a thetasweep store"):
        ts.run(population(), address, overwrite=True)


def test_a_refusal_does_not_quote_the_credentials(address, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", wrong := f"GK{secrets.token_hex(12)}")
    with pytest.raises(ts.StudyError, match="AccessDenied") as caught:
        ts.run(population(), address)
    assert wrong not in str(caught.value)


def test_a_missing_bucket_is_named(address):
    with pytest.raises(ts.StudyError, match="NoSuchBucket"):
        ts.run(population(), "s3://absent/out.zarr")


@pytest.mark.long
def test_a_run_on_a_bucket_is_locked_and_survives_a_kill(address, processes):
    study = population(run__realisations=500)
    scheduler = processes.scheduler()
    worker = processes.worker(scheduler)
    run = processes.run(study, address, "--scheduler", scheduler.address)
    processes.wait_for_progress(run, address)
    with pytest.raises(ts.StudyError, match="another run"):
        ts.run(study, address)
    run.kill()
    run.wait()
    assert_same(ts.run(study), ts.run(study, address, scheduler=scheduler.address))
    assert SECRET not in run.output() + worker.output() + scheduler.output()


@pytest.mark.long
def test_a_worker_without_credentials_is_an_error_at_the_start(address, processes):
    scheduler = processes.scheduler()
    processes.worker(scheduler, AWS_SECRET_ACCESS_KEY="")
    with pytest.raises(ts.RunError, match=r"worker .* no S3 credentials"):
        ts.run(population(), address, scheduler=scheduler.address)


def test_without_credentials_no_client_is_made(monkeypatch):
    monkeypatch.setattr(s3, "S3Store", lambda *a, **k: pytest.fail("a client was made"))
    with pytest.raises(ts.StudyError, match="no S3 credentials"):
        ts.open("s3://lab/out.zarr")


def test_a_password_in_an_address_is_refused_and_not_repeated():
    with pytest.raises(ts.StudyError, match="go in the environment") as caught:
        ts.open("s3://me:hunter2@lab/out.zarr")
    assert "hunter2" not in str(caught.value)
