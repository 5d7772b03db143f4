"""Calibrating a study: at each point, add realisations until every candidate has its verdict."""

import contextlib
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from thetasweep.calibration import functions, methods, speed, spreads, verdicts
from thetasweep.calibration.confidence import Sample, compare, why_undefined
from thetasweep.calibration.methods import EXACT, Approximation
from thetasweep.calibration.recording import combined, times_needed
from thetasweep.calibration.sampling import Clock, Ensemble, Observable, Sampler, simulate
from thetasweep.calibration.saved import SavedValues
from thetasweep.calibration.settings import Settings
from thetasweep.calibration.spreads import SD, SITE_VARIANCE, Spread
from thetasweep.calibration.verdicts import CERTIFIED, OUTSIDE, UNDECIDED, Check
from thetasweep.models.description.record import Record
from thetasweep.models.description.sweep import Samples, Sweep
from thetasweep.models.description.variables import SAMPLE
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import Number
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.selection import Selection, select
from thetasweep.pipeline.errors import name_point
from thetasweep.pipeline.execution.executors import Executor
from thetasweep.pipeline.progress import Progress
from thetasweep.pipeline.setup import new_seed
from thetasweep.pipeline.starts import with_start

TRIAL_REALISATIONS = 4  # on which a function is checked
QUIET_SECONDS = 2.0  # before progress is reported


@dataclass(frozen=True)
class Candidate:
    """Settings and their verdict. The error and interval are those of the check that decided it."""

    theta: float
    error: float
    interval: tuple[float, float]
    verdict: str  # "certified", "outside" or "undecided"
    speedup: float
    faster: bool  # whether the speed-up is more than the noise of timing
    realisations: int
    note: str
    checks: list[Check]
    settings: dict[str, Any] = field(default_factory=dict)  # overrides for `load`
    label: str = ""  # the methods at work, such as "keep" or "split+keep"
    spreads: list[Spread] = field(default_factory=list)
    budget_spent: bool = False  # whether it is undecided, and more realisations might decide it

    def worst(self, statistic: str) -> Spread | None:
        """The sd, or the variance across sites, that is furthest off."""
        return max(
            (spread for spread in self.spreads if spread.statistic == statistic),
            key=lambda s: (s.far_off, -1 if math.isnan(s.error) else abs(s.error)),
            default=None,
        )


Point = dict[str, float]


class Procedure:
    def __init__(self, study: Study, settings: Settings) -> None:
        """Checks all that can be checked without running."""
        if study.rare:
            raise StudyError("[rare] always runs exactly, so there is no shortcut to calibrate")
        if study.data:
            raise StudyError("calibrate cannot be combined with [data]; calibrate the model alone")
        study = with_start(study, range(1))
        self._settings, self._sweep = settings, _without_theta(study.sweep)
        _, first = next(_points(self._sweep))
        run = replace(study.run, theta=Number(math.inf), realisations=1, precision=None)
        own = replace(study, run=run, sweep=first, title="calibration")
        self._tried, self.skipped = methods.candidates(own, settings.methods, settings.thetas)
        self._study = EXACT.applied_to(own)
        texts = [o for o in settings.observable if isinstance(o, str)]
        self._selections = {text: select(text, self._study) for text in texts}
        combined([s.record for s in self._selections.values()], study)

    def seed(self, saved: SavedValues | None) -> int:
        if self._study.run.seed is not None:
            return self._study.run.seed
        return saved.seed if saved else new_seed()

    def run(
        self, seed: int, executor: Executor, saved: SavedValues | None, show: bool | None
    ) -> Iterator[tuple[Point, list[Candidate]]]:
        """One point after another, so that memory holds the values of only one."""
        notes, clock = Progress(show, bar=False), Clock(self._settings.max_seconds)
        study = replace(self._study, run=replace(self._study.run, seed=seed))
        observables = self._observables(study, executor, notes)
        study, variances = spreads.with_site_variances(study, observables)
        measured = [*observables, *variances]
        study = self._recording(study, measured)
        left = math.prod(self._sweep.shape)
        for point, sweep in _points(self._sweep):

            def report(text: str, point: Point = point) -> None:
                if show or clock.spent > QUIET_SECONDS:
                    notes.note(": ".join(filter(None, [name_point(point), text])))

            here, deadline = replace(study, sweep=sweep), clock.share(left)
            sampler = Sampler(here, measured, executor, saved, notes, clock, deadline)
            test = _Test(self._settings, observables, variances, self._tried)
            yield point, test.run(sampler, report)
            left -= 1

    def _recording(self, study: Study, observables: Sequence[Observable]) -> Study:
        """Record what is observed, and whatever of the study's own record can change a path."""
        records, run = [o.record for o in observables], study.run
        if any(tried.reads_passages for tried in self._tried):
            passage = study.record.first_passage
            observed = {r.first_passage.species for r in records if r.first_passage}
            if passage and observed - {passage.species}:
                passage = None  # a study follows one species, so the observable's replaces it
            records.append(Record(first_passage=passage, first_time=study.record.first_time))
        selections = [o for o in observables if isinstance(o, Selection)]
        any_time = len(selections) < len(observables)  # a function may read any
        if not (any_time or any(tried.steps for tried in self._tried)):
            run = replace(run, times=times_needed(selections, study))
            with contextlib.suppress(StudyError):  # an input's table may begin after those times
                return replace(study, run=run, record=combined(records, study))
            run = study.run
        return replace(study, run=run, record=combined(records, study))

    def _observables(self, study: Study, executor: Executor, notes: Progress) -> list[Observable]:
        asked = self._settings.observable
        if all(isinstance(o, str) for o in asked):
            return [self._selections[text] for text in asked]
        study = replace(study, record=functions.available_record(study))
        [trial] = simulate(study, [math.inf], range(TRIAL_REALISATIONS), executor, notes)
        return [
            self._selections[o]
            if isinstance(o, str)
            else functions.checked_function(o, _function_name(o, number), study, trial)
            for number, o in enumerate(asked, 1)
        ]


def _function_name(function: object, number: int) -> str:
    name = getattr(function, "__name__", "")
    return name if name.isidentifier() else f"function {number}"


def _without_theta(sweep: Sweep) -> Sweep:
    """The candidates take the place of any Θ that a study sweeps."""
    kept = {key: values for key, values in sweep.items() if key != "theta"}
    if isinstance(table := kept.get(SAMPLE), Samples) and "theta" in table.columns:
        del kept[SAMPLE]
        if columns := {name: column for name, column in table.columns.items() if name != "theta"}:
            kept[SAMPLE] = Samples(columns)
    return Sweep(kept)


def _points(sweep: Sweep) -> Iterator[tuple[Point, dict[str, Any]]]:
    """Each point's labels, and a sweep of that point alone."""
    for index in np.ndindex(sweep.shape):
        values = sweep.point(index)
        labels = {dim: values.get(dim, at) for dim, at in zip(sweep, index, strict=True)}
        alone: dict[str, Any] = {dim: (value,) for dim, value in labels.items()}
        if SAMPLE in sweep:
            alone[SAMPLE] = Samples({name: [values[name]] for name in sweep.along(SAMPLE)})
        yield labels | values, alone


class _Test:
    """The sequential test at one point. A check keeps the first verdict that it reaches."""

    def __init__(
        self,
        settings: Settings,
        observables: Sequence[Observable],
        variances: Sequence[Selection],
        tried: Sequence[Approximation],
    ) -> None:
        self._settings, self._names = settings, [o.name for o in observables]
        self._spreads = [(name, SD) for name in self._names]
        self._spreads += [(variance.name, SITE_VARIANCE) for variance in variances]
        self._exact = Ensemble(EXACT)
        self._checks: dict[Ensemble, dict[tuple[int, str], Check]] = {
            Ensemble(approximation): {} for approximation in tried
        }
        self._open = list(self._checks)

    def run(self, sampler: Sampler, report: Callable[[str], None]) -> list[Candidate]:
        if not self._checks:
            return []
        risk = (1 - self._settings.confidence) / len(self._checks)
        size = 0
        for wanted, share in verdicts.interims(self._settings.max_realisations, risk):
            running = self._open if speed.is_timed(self._exact, size) else list(self._checks)
            if not running:
                break
            with warnings.catch_warnings():
                if not self._open:  # these runs are only timed, so they may share starts
                    warnings.filterwarnings("ignore", r"run\.start: .* reuse their starts")
                before, size = size, sampler.grow([self._exact, *running], wanted)
            if self._open and (size > before or not before):
                self._interim_analysis(size, share)
                found = Counter(self._deciding(ensemble).verdict for ensemble in self._checks)
                counts = ", ".join(f"{found[v]} {v}" for v in (CERTIFIED, OUTSIDE, UNDECIDED))
                report(f"{size:,} realisations: {counts}")
            if size < wanted:
                break
        self._time(sampler)
        return [self._candidate(ensemble) for ensemble in self._checks]

    def _time(self, sampler: Sampler) -> None:
        """Run the certified candidates further, until each has run long enough to be timed."""
        brief = [e for e in self._checks if self._deciding(e).verdict == CERTIFIED]
        size, most = min((e.size for e in brief), default=0), self._settings.max_realisations
        while size < most and (brief := [e for e in brief if not speed.is_timed(e, e.size)]):
            size = min(4 * size, most)
            if sampler.grow(brief, size) < size:
                return

    def _interim_analysis(self, size: int, risk: float) -> None:
        tolerance, undecidable = self._settings.tolerance, set()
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
                        undecidable.add(ensemble)
            for statistic in self._settings.statistic:
                if size and (note := why_undefined(statistic, exact)):
                    for checks in self._checks.values():
                        key = (index, statistic.name)
                        checks[key] = verdicts.withdrawn(checks[key], note)
        running = (e for e in self._open if not (e in undecidable or e.failure))
        self._open = [e for e in running if self._deciding(e).verdict == UNDECIDED]

    def _deciding(self, ensemble: Ensemble) -> Check:
        check = verdicts.deciding(list(self._checks[ensemble].values()))
        if ensemble.failure and check.verdict != OUTSIDE:
            return replace(check, verdict=UNDECIDED, note=f"it failed: {ensemble.failure}")
        return check

    def _candidate(self, ensemble: Ensemble) -> Candidate:
        check, checks = self._deciding(ensemble), list(self._checks[ensemble].values())
        note = check.note or ("the budget was spent" if check.verdict == UNDECIDED else "")
        size, tolerance = max(c.realisations for c in checks), self._settings.tolerance
        measured = []
        for index, what in enumerate(self._spreads):
            ours, exact = ensemble.values(index, size), self._exact.values(index, size)
            measured.append(spreads.measure(*what, ours, exact, tolerance))
        return Candidate(
            ensemble.approximation.theta,
            check.error,
            check.interval,
            check.verdict,
            *speed.speedup(ensemble, self._exact),
            size,
            note,
            checks,
            ensemble.approximation.settings,
            ensemble.approximation.label,
            measured,
            ensemble in self._open and not ensemble.failure,
        )
