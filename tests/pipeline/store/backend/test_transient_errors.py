"""Faults that pass: of a shared disk, and of a small S3 server on loopback that misbehaves."""

import contextlib
import errno
import http.server
import itertools
import os
import shutil
import ssl
import subprocess
import threading
from datetime import timedelta

import pytest
from support.runs import assert_same, population

import thetasweep as ts
from thetasweep.pipeline.store import backend
from thetasweep.pipeline.store.backend import locate, s3

SLOW_DOWN = b"<Error><Code>SlowDown</Code><Message>Reduce your request rate.</Message></Error>"


def stale():
    return OSError(errno.ESTALE, "Stale file handle")


def in_use():
    error = PermissionError(errno.EACCES, "The file is being used by another process")
    error.winerror = 32
    return error


@pytest.mark.parametrize("fault", [stale, in_use])
def test_a_run_outlasts_file_errors_that_pass(out, monkeypatch, fault):
    expected, raised = ts.run(population()), set()

    def now_and_then(act):
        calls = threading.local()

        def acting(path, *arguments):
            calls.count = getattr(calls, "count", 0) + 1
            if str(out) in str(path) and calls.count % 3 == 1:
                raised.add(act.__name__)
                raise fault()
            return act(path, *arguments)

        return acting

    monkeypatch.setattr(backend, "PAUSES", [0] * len(backend.PAUSES))
    monkeypatch.setattr(backend, "open", now_and_then(open), raising=False)
    for name in ("replace", "unlink", "listdir"):
        monkeypatch.setattr(os, name, now_and_then(getattr(os, name)))
    assert_same(expected, ts.run(population(), out))
    assert raised == {"open", "replace", "unlink", "listdir"}


def test_a_file_error_that_lasts_is_reported(out, monkeypatch):
    def always(*_):
        raise stale()

    monkeypatch.setattr(backend, "PAUSES", [0])
    monkeypatch.setattr(backend, "open", always, raising=False)
    with pytest.raises(ts.StudyError, match="Stale file handle"):
        ts.run(population(), out)


@pytest.fixture
def serve(no_settings, monkeypatch):
    """Starts a server that gives some statuses in turn, and returns the methods that it is sent."""
    pause = timedelta(milliseconds=1)
    backoff = {"init_backoff": pause, "max_backoff": pause, "base": 2}
    monkeypatch.setitem(s3.RETRIES, "backoff", backoff)
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")

    def start(statuses, tls=None):
        asked, statuses = [], iter(statuses)

        class Handler(http.server.BaseHTTPRequestHandler):
            def answer(self):
                asked.append(self.command)
                self.rfile.read(int(self.headers.get("Content-Length", 0)))
                if (status := next(statuses)) is None:
                    return  # it hangs up
                body = SLOW_DOWN if status == 503 else b""
                self.send_response(status)
                self.send_header("ETag", '"1"')
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            do_PUT = do_POST = do_DELETE = answer

            def log_message(self, *_):
                pass

        server = stack.enter_context(http.server.HTTPServer(("127.0.0.1", 0), Handler))
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        stack.callback(server.shutdown)
        scheme = "https" if tls else "http"
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"{scheme}://127.0.0.1:{server.server_port}")
        return asked

    with contextlib.ExitStack() as stack:
        yield start


def test_a_busy_server_is_tried_for_a_time_and_not_a_number_of_times(serve, monkeypatch):
    asked = serve(itertools.chain([503] * 30, [200], itertools.repeat(503)))
    bucket = locate("s3://lab/out.zarr")
    bucket.put("a", b"1")
    assert len(asked) == 31
    monkeypatch.setattr(s3, "RETRY_SECONDS", 0.1)
    with pytest.raises(OSError, match="answered SlowDown"):
        bucket.put("a", b"1")


def test_a_server_that_goes_away_is_waited_for_only_if_it_was_ever_there(serve):
    asked = serve([*[None] * 9, 200, *[None] * 20, 200])
    bucket = locate("s3://lab/out.zarr")
    with pytest.raises(OSError, match="HTTP error"):
        bucket.put("a", b"1")
    bucket.put("a", b"1")
    bucket.put("a", b"1")
    assert len(asked) == 31


def test_deleting_needs_no_bulk_request(serve):
    asked = serve([204])
    locate("s3://lab/out.zarr").delete("a")
    assert asked == ["DELETE"]


def test_a_private_authority_is_trusted_once_it_is_named(serve, tmp_path, monkeypatch):
    if not shutil.which("openssl"):
        pytest.skip("`openssl` is not on the PATH")
    new = "openssl req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    for options in (
        "-subj /CN=lab -keyout lab.key -out lab.pem",
        "-subj /CN=s3 -keyout s3.key -out s3.pem -CA lab.pem -CAkey lab.key "
        "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
    ):
        subprocess.run(f"{new} {options}".split(), cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "s3.pem", tmp_path / "s3.key")
    asked = serve([200], tls)
    with pytest.raises(OSError, match="not trusted; AWS_CA_BUNDLE"):
        locate("s3://lab/out.zarr").put("a", b"1")
    monkeypatch.setenv("AWS_CA_BUNDLE", str(tmp_path / "lab.pem"))
    locate("s3://lab/out.zarr").put("a", b"1")
    assert asked == ["PUT"]
