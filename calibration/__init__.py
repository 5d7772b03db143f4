"""Choosing Θ and the method, by measuring each candidate against the exact process."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from thetasweep.api import Source, load
from thetasweep.calibration.answer import Calibration, SweepCalibration
from thetasweep.calibration.procedure import Candidate, Procedure
from thetasweep.calibration.saved import SavedValues
from thetasweep.calibration.settings import Settings
from thetasweep.models.study import Study
from thetasweep.pipeline.execution.choice import executor_for
from thetasweep.pipeline.execution.executors import Executor

if TYPE_CHECKING:
    import distributed
    import xarray as xr

    Observable = str | Callable[[xr.Dataset], Any]

__all__ = ["Calibration", "Candidate", "SweepCalibration", "calibrate", "calibrate_on"]


def calibrate(
    study: Source,
    observable: Observable | Sequence[Observable],
    statistic: str | Sequence[str] = "mean",
    tolerance: float = 0.02,
    *,
    methods: str | Sequence[str] | None = None,
    thetas: Sequence[float] | None = None,
    max_realisations: int = 1_000_000,
    max_seconds: float | None = None,
    confidence: float = 0.95,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    client: distributed.Client | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Calibration | SweepCalibration:
    """Find the fastest settings shown to keep a statistic within a tolerance of the exact one.

    study: a Study, or anything that `load` takes. If it sweeps anything but Θ, the result has an
        answer for each point in `points`.
    observable: one number for each realisation, or several such: a species, a variable with its
        labels such as "counts(species=N, time=5, x=29)", or a function of the dataset.
    statistic: "mean", "sd", "median", a quantile such as "q0.9" or the distance "ks", or several.
        Each must pass for each observable.
    tolerance: the largest relative error to accept, or for "ks" the largest distance.
    methods: those to compare, among "drop", "keep", "split" and "tau", or "all". By default the
        study's own noise and method are judged. The result's `settings` are overrides for `load`.
    thetas: those to try; by default 0, 1, 2, 5, 8, 10, 15, 20, 50, 100 and, with steps, inf.
    max_realisations, max_seconds: the budget, for each candidate and for the whole calibration.
    confidence: the least share of calibrations that certify nothing outside the tolerance.
    out: a folder or an s3:// address that keeps the values, so that the same call resumes.
    workers, client, scheduler, progress: as for `run`.
    """
    settings = Settings(
        observable, statistic, tolerance, thetas, max_realisations, max_seconds, confidence, methods
    )
    executor = executor_for(workers, client, scheduler)
    return calibrate_on(executor, load(study), settings, out, progress)


def calibrate_on(
    workers: AbstractContextManager[Executor],
    study: Study,
    settings: Settings,
    out: str | os.PathLike[str] | None,
    progress: bool | None,
) -> Calibration | SweepCalibration:
    procedure = Procedure(study, settings)
    with workers as executor:
        saved = None if out is None else SavedValues(out)
        seed = procedure.seed(saved)
        answers = [
            Calibration.of(
                candidates,
                point=point,
                tolerance=settings.tolerance,
                confidence=settings.confidence,
                seed=seed,
                methods=settings.methods and list(settings.methods),
                skipped=dict(procedure.skipped),
            )
            for point, candidates in procedure.run(seed, executor, saved, progress)
        ]
    return SweepCalibration(answers) if answers[0].point else answers[0]
