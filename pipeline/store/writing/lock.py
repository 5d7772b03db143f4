"""One run at a time on a store, on any backend, with no clean-up needed after `kill -9`.

A run writes a *claim*, a small file with a unique name, and then looks for other claims. Of two
runs, at least one sees the other. This needs no atomic create, which many S3 servers and shared
file systems lack. A claim is ignored if it is damaged, if its process on this machine is gone, or
if it has not been renewed for LEASE seconds by the backend's clock.
"""

from __future__ import annotations

import contextlib
import json
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass

import psutil

from thetasweep.models.errors import StudyError
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.store.backend import PRIVATE, SCRATCH, Backend

LOCKS = f"{PRIVATE}/locks"
LEASE = 30.0
RENEWALS = 10  # in each lease


@dataclass(frozen=True)
class Claim:
    key: str
    host: str
    pid: int
    modified: float
    alive: bool | None  # None if the process is on another machine

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"


def claims(backend: Backend) -> list[Claim]:
    found = []
    for name in backend.children(LOCKS):
        key = f"{LOCKS}/{name}"
        data, modified = backend.get(key), backend.modified(key)
        if not name.endswith(".json") or name.startswith(".") or data is None or modified is None:
            continue
        try:
            owner = json.loads(data)
            here = owner["machine"] == _machine()
            alive = _is_running(owner["pid"], owner["started"]) if here else None
            found.append(Claim(key, owner["host"], owner["pid"], modified, alive))
        except (ValueError, KeyError, TypeError, OverflowError):
            found.append(Claim(key, "", 0, modified, alive=False))
    return found


def holder(backend: Backend) -> Claim | None:
    """The run that seems to be writing a store now."""
    for claim in claims(backend):
        if claim.alive or (claim.alive is None and time.time() - claim.modified < LEASE):
            return claim
    return None


class Lock:
    def __init__(self, backend: Backend, note: Callable[[str], None]) -> None:
        self.key = f"{LOCKS}/{uuid.uuid4().hex}.json"
        self._backend, self._note = backend, note
        owner = {"host": socket.gethostname(), "machine": _machine(), "pid": os.getpid()}
        self._claim = json.dumps({**owner, "started": _started(psutil.Process())}).encode()
        self._renewed = 0.0  # by the wall clock, which runs on while a laptop sleeps
        self._lost = False
        self._renewing = threading.Lock()
        self._released = threading.Event()

    def __enter__(self) -> Lock:
        try:
            self._acquire()
        except BaseException:
            self.__exit__()
            raise
        threading.Thread(target=self._keep_renewing, name="thetasweep-lock", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        with self._renewing, contextlib.suppress(OSError):
            self._lost = True
            self._backend.delete(self.key)
            for folder in (LOCKS, SCRATCH, PRIVATE, ""):
                self._backend.prune(folder)

    def check(self) -> None:
        """Call before writing. Raises unless this run holds the lock for most of a lease yet."""
        if time.time() - self._renewed > LEASE / 3:
            self._renew()
        if self._lost:
            raise RunError(f"this run lost its lock on {self._backend.location} to another")

    def _acquire(self) -> None:
        first_seen: dict[str, float] = {}
        ties = 0
        while True:
            self._renewed = time.time()
            self._backend.put(self.key, self._claim)
            others = self._other_claims()
            if not others:
                return
            self._backend.delete(self.key)
            if not first_seen and others[0].alive is None:
                self._note(f"Waiting up to {LEASE:g} s to see if {others[0]} is still running.")
            for other in others:
                renewed = first_seen.setdefault(other.key, other.modified) != other.modified
                # Two runs that start together both step back, so try a few times.
                if (other.alive or renewed) and (ties := ties + 1) > 3:
                    raise StudyError(
                        f"{self._backend.location} is being written by another run ({other}); "
                        "wait for it to end, or stop it"
                    )
            time.sleep(random.SystemRandom().uniform(0.02, 0.3))

    def _other_claims(self) -> list[Claim]:
        """The other claims that may be live. Expired ones are removed."""
        if self._backend.children(LOCKS) == [self.key.rpartition("/")[2]]:
            return []
        now = self._backend.modified(self.key) or 0.0
        others = []
        for claim in claims(self._backend):
            if claim.alive is False or now - claim.modified > LEASE:
                self._backend.delete(claim.key)
            elif claim.key != self.key:
                others.append(claim)
        return others

    def _keep_renewing(self) -> None:
        while not self._released.wait(LEASE / RENEWALS):
            with contextlib.suppress(OSError):  # `check` reports a fault that lasts
                self._renew()

    def _renew(self) -> None:
        with self._renewing:
            began = time.time()
            if self._lost or self._backend.get(self.key) is None:
                self._lost = True
                return
            self._backend.put(self.key, self._claim)
            # After a long pause, another run may have come in between those two lines.
            if time.time() - self._renewed > LEASE * 2 / 3 and self._other_claims():
                self._lost = True
            self._renewed = began


def _machine() -> str:
    """Equal for two processes only if a process id means the same to both."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        parts += [boot.read().strip(), os.readlink("/proc/self/ns/pid")]
    return " ".join(parts)


def _started(process: psutil.Process) -> float:
    """When a process began, counted from boot so that setting the clock does not move it."""
    return process.create_time() - psutil.boot_time()


def _is_running(pid: int, started: float) -> bool | None:
    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        # Another start means that the id was reused, or the clock was set: the lease decides.
        return True if abs(_started(process) - started) < 2 else None
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None
