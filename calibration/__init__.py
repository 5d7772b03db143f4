"""Choosing Θ by measuring each candidate against the exact process, and the answer."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from thetasweep.api import Source, load
from thetasweep.calibration.procedure import Candidate, Procedure, point_label
from thetasweep.calibration.saved import Saved
from thetasweep.calibration.settings import Settings
from thetasweep.calibration.verdicts import CERTIFIED, UNDECIDED, deciding
from thetasweep.pipeline.execution.choice import executor_for
from thetasweep.pipeline.execution.executors import Executor

if TYPE_CHECKING:
    import distributed
    import xarray as xr
    from matplotlib.figure import Figure

    from thetasweep.models.study import Study

    Observable = str | Callable[[xr.Dataset], Any]


@dataclass(frozen=True, repr=False)
class Calibration:
    """The answer at one point."""

    theta: float  # the recommendation
    method: str  # to use it with: "ssa" with Θ = inf means that nothing beats the exact process
    speedup: float
    certified: list[float]
    candidates: list[Candidate]
    point: dict[str, float]
    tolerance: float
    confidence: float
    seed: int

    @property
    def points(self) -> list[Calibration]:
        return [self]

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, with "inf" for inf and None for NaN."""
        return _plain(asdict(self))

    def plot(self) -> Figure:
        """Error and speed-up against Θ."""
        return _plot(self.points)

    def __repr__(self) -> str:
        rows = [("Θ", "error", "interval", "verdict", "speed-up", "realisations")]
        rows += [_row(candidate) for candidate in self.candidates]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        if len(self.candidates[0].checks) > 1:
            lines[1:] = map("{}  {}".format, lines[1:], map(_decided_by, self.candidates))
        heading = f"{_title(self)}, within {100 * self.tolerance:g}% of exact"
        return "\n".join([heading, *lines, *self._notes(), self._advice()])

    def _notes(self) -> list[str]:
        thetas: dict[str, list[str]] = {}
        for candidate in self.candidates:
            if candidate.verdict == UNDECIDED:
                thetas.setdefault(candidate.note, []).append(f"{candidate.theta:g}")
        return [f"Undecided at Θ = {', '.join(some)}: {note}." for note, some in thetas.items()]

    def _advice(self) -> str:
        if self.speedup > 1:
            leaping = ", with leaping" if self.method == "tau" else ""
            return f"Use Θ = {self.theta:g}{leaping}: {self.speedup:.3g} times as fast as exact."
        reason = "no certified Θ is clearly faster" if self.certified else "no Θ is certified"
        return f'Use Θ = inf with method = "ssa", the exact process: {reason}.'


@dataclass(frozen=True, repr=False)
class SweepCalibration:
    """An answer for each point of a sweep, in the order of its grid."""

    points: list[Calibration]

    def sel(self, **labels: float) -> Calibration:
        """The answer at the one point that has these values."""
        found = [answer for answer in self.points if labels.items() <= answer.point.items()]
        if len(found) != 1:
            raise KeyError(f"{len(found)} points have {point_label(labels)}")
        return found[0]

    def to_dict(self) -> dict[str, Any]:
        return {"points": [answer.to_dict() for answer in self.points]}

    def plot(self) -> Figure:
        """Error and speed-up against Θ, in a row for each of the first 12 points."""
        return _plot(self.points)

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self.points))


def calibrate(
    study: Source,
    observable: Observable | Sequence[Observable],
    statistic: str | Sequence[str] = "mean",
    tolerance: float = 0.02,
    *,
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
    """Find the fastest Θ that is shown to keep a statistic within a tolerance of the exact one.

    study: a Study, or anything that `load` takes. If it sweeps anything but Θ, the result has an
        answer for each point in `points`.
    observable: one number for each realisation, or several such: a species, a variable with its
        labels such as "counts(species=N, time=5, x=29)", or a function of the dataset.
    statistic: "mean", "sd", "median", a quantile such as "q0.9" or the distance "ks", or several.
        Each must pass for each observable.
    tolerance: the largest relative error to accept, or for "ks" the largest distance.
    thetas: the candidates; by default 0, 1, 2, 5, 8, 10, 15, 20, 50, 100 and, with leaping, inf.
    max_realisations, max_seconds: the budget, for each candidate and for the whole calibration.
    confidence: the least share of calibrations that certify no Θ outside the tolerance.
    out: a folder or an s3:// address that keeps the values, so that the same call resumes.
    workers, client, scheduler, progress: as for `run`.
    """
    settings = Settings(
        observable, statistic, tolerance, thetas, max_realisations, max_seconds, confidence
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
    procedure, answers = Procedure(study, settings), []
    with workers as executor:
        saved = None if out is None else Saved(out)
        seed = procedure.seed(saved)
        for point, candidates in procedure.run(seed, executor, saved, progress):
            certified = [c for c in candidates if c.verdict == CERTIFIED]
            best = max((c for c in certified if c.faster), key=lambda c: c.speedup, default=None)
            advice = (
                (best.theta, study.run.method, best.speedup) if best else (math.inf, "ssa", 1.0)
            )
            asked = (settings.tolerance, settings.confidence, seed)
            answers.append(
                Calibration(*advice, [c.theta for c in certified], candidates, point, *asked)
            )
    return SweepCalibration(answers) if answers[0].point else answers[0]


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _title(answer: Calibration) -> str:
    checks = answer.candidates[0].checks
    statistics = " and ".join(dict.fromkeys(check.statistic for check in checks))
    observables = " and ".join(dict.fromkeys(check.observable for check in checks))
    return " at ".join(filter(None, [f"{statistics} of {observables}", point_label(answer.point)]))


def _row(candidate: Candidate) -> tuple[str, str, str, str, str, str]:
    return (
        f"{candidate.theta:g}",
        _percent(candidate.error),
        " to ".join(map(_percent, candidate.interval)),
        candidate.verdict,
        "-" if math.isnan(candidate.speedup) else f"{candidate.speedup:.2f}",
        f"{candidate.realisations:,}",
    )


def _percent(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:+.2%}" if abs(value) < 1e3 else f"{value:+.2g}"


def _decided_by(candidate: Candidate) -> str:
    check = deciding(candidate.checks)
    return f"{check.statistic} of {check.observable}"


def _plot(answers: list[Calibration]) -> Figure:
    from thetasweep.analysis.plots.calibration import draw_calibration

    return draw_calibration([asdict(a) for a in answers], [_title(a) for a in answers])
