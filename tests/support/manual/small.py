"""Make every run and calibration small, whatever its study asks for."""

import contextlib
import copy
import dataclasses
from unittest import mock

from matplotlib.layout_engine import ConstrainedLayoutEngine

from thetasweep import calibration
from thetasweep.pipeline import run

REALISATIONS = 4
EVENTS = 20_000


@contextlib.contextmanager
def small_runs():
    """Times, sweeps and lattices stay as they are, so an example can select any of their labels."""
    in_memory, on_store, calibrate = run.run_in_memory, run.run_on_store, calibration.calibrate_on

    def calibrate_on(workers, study, settings, *rest):
        object.__setattr__(settings := copy.copy(settings), "max_realisations", REALISATIONS)
        return calibrate(workers, _small(study), settings, *rest)

    with (
        mock.patch.object(run, "run_in_memory", lambda s, *a, **k: in_memory(_small(s), *a, **k)),
        mock.patch.object(run, "run_on_store", lambda s, *a, **k: on_store(_small(s), *a, **k)),
        mock.patch.object(calibration, "calibrate_on", calibrate_on),
        mock.patch.object(ConstrainedLayoutEngine, "execute"),  # half of a figure's cost
    ):
        yield


def _small(study):
    realisations = min(study.run.realisations, REALISATIONS)
    events = None if study.record.population else min(study.run.max_events or EVENTS, EVENTS)
    limits = dataclasses.replace(study.run, realisations=realisations, max_events=events)
    return dataclasses.replace(study, run=limits)
