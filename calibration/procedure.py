"""Calibrating a study: at each point, add realisations until every candidate has its verdict."""

from __future__ import annotations

import itertools
import math
import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from thetasweep.calibration import functions, speed, verdicts
from thetasweep.calibration.confidence import Sample, compare, why_undefined
from thetasweep.calibration.sampling import (
    Clock,
    Ensemble,
    Notes,
    Observable,
    Sampler,
    simulate,
)
from thetasweep.calibration.saved import Saved
from thetasweep.calibration.selections import Selection, combined, select, times_needed
from thetasweep.calibration.settings import Settings
from thetasweep.calibration.verdicts import CERTIFIED, OUTSIDE, UNDECIDED, Check
from thetasweep.models.expression.nodes import Number
from thetasweep.models.study import Samples, Study
from thetasweep.pipeline.execution.executors import Executor
from thetasweep.pipeline.grid import SAMPLE

TRIAL_REALISATIONS = 4  # on which a function is checked
QUIET_SECONDS = 2.0  # before the looks are reported


@dataclass(frozen=True)
class Candidate:
    """A Θ and its verdict. The error and its interval are those of the check that decided it."""

    theta: float
    error: float
    interval: tuple[float, float]
    verdict: str  # "certified", "outside" or "undecided"
    speedup: float
    faster: bool  # whether the speed-up is more than the noise of timing
    realisations: int
    note: str
    checks: list[Check]


Point = dict[str, float]


class Procedure:
    def __init__(self, study: Study, settings: Settings) -> None:
        """Checks all that can be checked without running."""
        self._settings, self._whole = settings, study
        self._thetas = settings.candidates(study.run.method)
        _, first = next(_points(study))
        run = replace(study.run, theta=Number(math.inf), realisations=1)
        self._study = replace(study, run=run, sweep=first, title="calibration")
        texts = [o for o in settings.observable if isinstance(o, str)]
        self._selections = {text: select(text, self._study) for text in texts}
        combined([s.record for s in self._selections.values()], study)

    def seed(self, saved: Saved | None) -> int:
        if self._study.run.seed is not None:
            return self._study.run.seed
        return saved.seed if saved else secrets.randbelow(2**53)

    def run(
        self, seed: int, executor: Executor, saved: Saved | None, show: bool | None
    ) -> Iterator[tuple[Point, list[Candidate]]]:
        """One point after another, so that memory holds the values of only one."""
        notes, clock = Notes(show), Clock(self._settings.max_seconds)
        study = replace(self._study, run=replace(self._study.run, seed=seed))
        observables = self._observables(study, executor, notes)
        selections = [o for o in observables if isinstance(o, Selection)]
        study = replace(study, record=combined([o.record for o in observables], study))
        if len(selections) == len(observables):  # a function may read any time
            study = replace(study, run=replace(study.run, times=times_needed(selections, study)))
        left = math.prod(len(axis) for axis in _axes(self._whole))
        for point, sweep in _points(self._whole):

            def report(text: str, point: Point = point) -> None:
                if show or clock.spent > QUIET_SECONDS:
                    notes.note(": ".join(filter(None, [point_label(point), text])))

            here, deadline = replace(study, sweep=sweep), clock.share(left)
            sampler = Sampler(here, observables, executor, saved, notes, clock, deadline)
            test = _Test(self._settings, observables, self._thetas, study.run.method)
            yield point, test.run(sampler, report)
            left -= 1

    def _observables(self, study: Study, executor: Executor, notes: Notes) -> list[Observable]:
        asked = self._settings.observable
        if all(isinstance(o, str) for o in asked):
            return [self._selections[text] for text in asked]
        study = replace(study, record=functions.offered(study))
        [trial] = simulate(study, [math.inf], range(TRIAL_REALISATIONS), executor, notes)
        return [
            self._selections[o]
            if isinstance(o, str)
            else functions.adopt(o, _function_name(o, number), study, trial)
            for number, o in enumerate(asked, 1)
        ]


def _function_name(function: object, number: int) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else f"function {number}"


def point_label(point: Point) -> str:
    return ", ".join(f"{name} = {value:.12g}" for name, value in point.items())


def _axes(study: Study) -> list[Sequence[float]]:
    """The sweep without Θ, whose place the candidates take. A table's axis is its rows."""
    return [range(len(v)) if isinstance(v, Samples) else v for v in _without_theta(study).values()]


def _without_theta(study: Study) -> dict[str, tuple[float, ...] | Samples]:
    sweep = {key: values for key, values in study.sweep.items() if key != "theta"}
    if isinstance(table := sweep.get(SAMPLE), Samples) and "theta" in table.columns:
        del sweep[SAMPLE]
        if columns := {name: column for name, column in table.columns.items() if name != "theta"}:
            sweep[SAMPLE] = Samples(columns)
    return sweep


def _points(study: Study) -> Iterator[tuple[Point, dict[str, tuple[float, ...] | Samples]]]:
    """Each point's labels, and a sweep of that point alone."""
    whole = _without_theta(study)
    for values in itertools.product(*_axes(study)):
        point: Point = dict(zip(whole, values, strict=True))
        sweep: dict[str, tuple[float, ...] | Samples] = {k: (v,) for k, v in point.items()}
        if isinstance(table := whole.get(SAMPLE), Samples):
            row = {name: column[[int(point[SAMPLE])]] for name, column in table.columns.items()}
            sweep[SAMPLE] = Samples(row)
            point.update({name: float(value[0]) for name, value in row.items()})
        yield point, sweep


class _Test:
    """The sequential test at one point. A check keeps the first verdict that it reaches."""

    def __init__(
        self,
        settings: Settings,
        observables: Sequence[Observable],
        thetas: Sequence[float],
        method: str,
    ) -> None:
        self._settings, self._names = settings, [o.name for o in observables]
        self._exact = Ensemble(math.inf, "ssa")
        self._checks: dict[Ensemble, dict[tuple[int, str], Check]] = {
            Ensemble(theta, method): {} for theta in thetas
        }
        self._open = list(self._checks)

    def run(self, sampler: Sampler, report: Callable[[str], None]) -> list[Candidate]:
        risk = (1 - self._settings.confidence) / len(self._checks)
        size = 0
        for wanted, share in verdicts.looks(self._settings.max_realisations, risk):
            running = self._open if speed.is_timed(self._exact, size) else list(self._checks)
            if not running:
                break
            before, size = size, sampler.grow(self._exact, running, wanted)
            if self._open and (size > before or not before):
                self._look(size, share)
                tally = Counter(self._deciding(ensemble).verdict for ensemble in self._checks)
                counts = ", ".join(f"{tally[v]} {v}" for v in (CERTIFIED, OUTSIDE, UNDECIDED))
                report(f"{size:,} realisations: {counts}")
            if size < wanted:
                break
        return [self._candidate(ensemble) for ensemble in self._checks]

    def _look(self, size: int, risk: float) -> None:
        tolerance, hopeless = self._settings.tolerance, set()
        for index, name in enumerate(self._names):
            exact = Sample(self._exact.values(index, size))
            for ensemble in self._open:
                sample, checks = Sample(ensemble.values(index, size)), self._checks[ensemble]
                for statistic in self._settings.statistic:
                    key = (index, statistic.name)
                    if key in checks and (checks[key].verdict != UNDECIDED or ensemble.failure):
                        continue
                    result = compare(statistic, sample, exact, risk)
                    checks[key] = verdicts.judge(name, key[1], result, sample.size, tolerance)
                    if result.lasting:
                        hopeless.add(ensemble)
            for statistic in self._settings.statistic:
                if size and (note := why_undefined(statistic, exact)):
                    for checks in self._checks.values():
                        key = (index, statistic.name)
                        checks[key] = verdicts.withdrawn(checks[key], note)
        self._open = [
            ensemble
            for ensemble in self._open
            if self._deciding(ensemble).verdict == UNDECIDED
            and not (ensemble in hopeless or ensemble.failure)
        ]

    def _deciding(self, ensemble: Ensemble) -> Check:
        check = verdicts.deciding(list(self._checks[ensemble].values()))
        if ensemble.failure and check.verdict != OUTSIDE:
            return replace(check, verdict=UNDECIDED, note=f"it failed: {ensemble.failure}")
        return check

    def _candidate(self, ensemble: Ensemble) -> Candidate:
        check, checks = self._deciding(ensemble), list(self._checks[ensemble].values())
        note = check.note or ("the budget was spent" if check.verdict == UNDECIDED else "")
        return Candidate(
            ensemble.theta,
            check.error,
            check.interval,
            check.verdict,
            *speed.speedup(ensemble, self._exact),
            max(c.realisations for c in checks),
            note,
            checks,
        )
