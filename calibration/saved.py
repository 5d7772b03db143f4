"""The folder that lets a calibration resume: the observables' values, in increments.

An increment's name holds a hash of all that decides its values, and it is written in one step. So
one folder can serve any number of calibrations, even at once, without mixing up their values.
"""

import hashlib
import io
import json
import os
from dataclasses import dataclass

import numpy as np

from thetasweep.kernels.batch import STREAM_VERSION
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.errors import RunError
from thetasweep.pipeline.setup import new_seed
from thetasweep.pipeline.store.backend import PRIVATE, locate
from thetasweep.pipeline.store.open import storage_faults

MANIFEST = "calibration.json"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Increment:
    """Consecutive realisations at one point and Θ."""

    values: np.ndarray  # by observable, then realisation
    cpu_time: float
    events: float


class SavedValues:
    def __init__(self, out: str | os.PathLike[str]) -> None:
        with storage_faults("use", out):
            self._storage = locate(out)
            if self._storage.get(MANIFEST) is None:
                if set(self._storage.children()) - {PRIVATE, ".DS_Store"}:
                    raise self._foreign()
                fresh = {"format_version": FORMAT_VERSION, "seed": new_seed()}
                self._storage.put(MANIFEST, json.dumps(fresh).encode())
            data = self._storage.get(MANIFEST)
        try:
            manifest = json.loads(data or "")
            self.seed = int(manifest["seed"])  # for a study that has none
            newer = manifest["format_version"] > FORMAT_VERSION
        except (ValueError, KeyError, TypeError):
            raise self._foreign() from None
        if newer:
            raise StudyError(
                f"{self._storage.location}/{MANIFEST} is from a later release; upgrade thetasweep"
            )

    def _foreign(self) -> StudyError:
        if "values" in self._storage.children():
            return StudyError(
                f"{self._storage.location}/{MANIFEST} is missing or damaged, so the folder was "
                "left as it is. Restore that file, or give the calibration another folder"
            )
        return StudyError(
            f"{self._storage.location} holds something that is not a calibration; it was left as "
            "it is. Give a calibration a folder of its own"
        )

    def get(self, identity: str, start: int) -> Increment | None:
        """The increment that begins at realisation `start`, or None if it is absent or damaged."""
        key = _key(identity, start)
        with storage_faults("read", self._storage.location):
            data = self._storage.get(key)
        if data is None:
            return None
        try:
            with np.load(io.BytesIO(data)) as arrays:
                if arrays.zip.testzip() or arrays["key"] != key:
                    return None
                cpu_time, events = float(arrays["cpu_time"]), float(arrays["events"])
                return Increment(arrays["values"], cpu_time, events)
        except Exception:  # a damaged zip file raises errors of many kinds
            return None

    def put(self, identity: str, start: int, increment: Increment) -> None:
        buffer, key = io.BytesIO(), _key(identity, start)
        np.savez(buffer, **vars(increment), key=key)
        try:
            self._storage.put(key, buffer.getvalue())
        except OSError as error:
            reason = error.strerror or error
            raise RunError(f"cannot write to {self._storage.location}: {reason}") from error


def _key(identity: str, start: int) -> str:
    digest = hashlib.sha256(f"{STREAM_VERSION} {identity}".encode()).hexdigest()[:32]
    return f"values/{digest}/{start}.npz"
