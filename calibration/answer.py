"""What a calibration returns: its advice, as attributes, text, a table and a figure."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from thetasweep.calibration.methods import EXACT, KEEP, METHODS, Approximation
from thetasweep.calibration.procedure import Candidate
from thetasweep.calibration.spreads import SD, SITE_VARIANCE, Spread
from thetasweep.calibration.verdicts import CERTIFIED, UNDECIDED, deciding
from thetasweep.models.display import html
from thetasweep.models.short_text import counted, cut
from thetasweep.pipeline.errors import name_point

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SPREAD_COLUMNS = {SD: "sd", SITE_VARIANCE: "site variance"}


@dataclass(frozen=True, repr=False)
class Calibration:
    """The answer at one point."""

    theta: float  # the recommendation
    method: str  # to use it with: "ssa" with Θ = inf means that nothing was shown to beat exact
    speedup: float
    certified: list[float]
    candidates: list[Candidate]
    point: dict[str, float]
    tolerance: float
    confidence: float
    seed: int
    settings: dict[str, Any] = field(default_factory=dict)  # the recommendation, for `load`
    warnings: list[str] = field(default_factory=list)  # where the recommendation distorts the noise
    methods: list[str] | None = None  # those compared, or None for the study's own settings
    skipped: dict[str, str] = field(default_factory=dict)  # why a method was not run
    budget_spent: bool = False  # whether it ran out before every candidate had a verdict

    @classmethod
    def of(cls, candidates: list[Candidate], **asked: Any) -> Calibration:
        certified = [c for c in candidates if c.verdict == CERTIFIED]
        ranked = sorted((c for c in certified if c.faster), key=lambda c: -c.speedup)
        best = Approximation.of(ranked[0].settings) if ranked else EXACT
        return cls(
            best.theta,
            best.method,
            ranked[0].speedup if ranked else 1.0,
            [c.theta for c in certified],
            candidates,
            settings=best.settings,
            warnings=list(_warnings(ranked, candidates)),
            budget_spent=any(c.budget_spent for c in candidates),
            **asked,
        )

    @property
    def points(self) -> list[Calibration]:
        return [self]

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values, with "inf" for inf and None for NaN."""
        return _plain(asdict(self))

    def plot(self) -> Figure:
        """Error, noise and speed-up against Θ."""
        return _plot(self.points)

    def __repr__(self) -> str:
        noise = " It distorts the noise." if self.warnings else ""
        return f"<Calibration: {cut(self._heading())}. {self._advice()}{noise}>"

    def __str__(self) -> str:
        columns = self._columns()
        decided_by = columns.pop("", None)
        padded = [
            [entry.rjust(max(map(len, [heading, *entries]))) for entry in (heading, *entries)]
            for heading, entries in columns.items()
        ]
        lines = ["  ".join(row) for row in zip(*padded, strict=True)]
        if decided_by:
            lines[1:] = map("{}  {}".format, lines[1:], decided_by)
        return "\n".join([self._heading(), *lines, *self._remarks()])

    def _repr_html_(self) -> str:
        columns, rows = self._columns(), len(self.candidates)
        entries = zip(*columns.values(), strict=True)
        shown = html.table("", list(columns), entries, rows, most=rows)
        remarks = map(html.paragraph, self._remarks())
        return html.page("Calibration", self._heading(), [shown], remarks)

    def _heading(self) -> str:
        return f"{_title(self)}, within {100 * self.tolerance:g}% of exact"

    def _columns(self) -> dict[str, list[str]]:
        rows = [_row(candidate, named=self.methods is not None) for candidate in self.candidates]
        return {heading: [row[heading] for row in rows] for heading in (rows[0] if rows else ())}

    def _remarks(self) -> list[str]:
        thetas: dict[tuple[str, str], list[str]] = {}
        for candidate in self.candidates:
            if candidate.verdict == UNDECIDED:
                which = f" for {candidate.label}" if self.methods else ""
                thetas.setdefault((which, candidate.note), []).append(f"{candidate.theta:g}")
        return [
            *(f"Left out {name}: {reason}." for name, reason in self.skipped.items()),
            *(f"Undecided{k[0]} at Θ = {', '.join(some)}: {k[1]}." for k, some in thetas.items()),
            self._advice(),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]

    def _advice(self) -> str:
        if self.speedup > 1:
            how = _in_words(self.settings, full=self.methods is not None)
            return f"Use {how}: {self.speedup:.3g} times as fast as exact."
        if self.budget_spent:
            left = counted(sum(c.budget_spent for c in self.candidates), "candidate")
            return (
                f"No advice: the budget ran out with {left} undecided. Raise --max-realisations, "
                "--max-seconds or --tolerance."
            )
        what = "candidate" if self.methods else "Θ"
        reason = f"no {what} is certified"
        if self.certified:
            reason = f"no certified {what} is clearly faster"
        return f'Use Θ = inf with method = "ssa", the exact process: {reason}.'


@dataclass(frozen=True, repr=False)
class SweepCalibration:
    """An answer for each point of a sweep, in the order of its grid."""

    points: list[Calibration]

    def sel(self, **labels: float) -> Calibration:
        """The answer at the one point that has these values."""
        found = [answer for answer in self.points if labels.items() <= answer.point.items()]
        if len(found) != 1:
            raise KeyError(f"{len(found)} points have {name_point(labels)}")
        return found[0]

    def to_dict(self) -> dict[str, Any]:
        return {"points": [answer.to_dict() for answer in self.points]}

    def plot(self) -> Figure:
        """Error, noise and speed-up against Θ, in a row for each of the first 12 points."""
        return _plot(self.points)

    def __repr__(self) -> str:
        swept = ", ".join(self.points[0].point) if self.points else ""
        return f"<SweepCalibration: {counted(len(self.points), 'point')} ({cut(swept)})>"

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.points))

    def _repr_html_(self) -> str:
        return "".join(answer._repr_html_() for answer in self.points)


def _warnings(ranked: Sequence[Candidate], tried: Sequence[Candidate]) -> Iterator[str]:
    """Warnings about the noise of `ranked[0]`, the best of the recommendable candidates."""
    far = [spread for spread in ranked[0].spreads if spread.far_off] if ranked else []
    if not far:
        return
    accurate = next((c for c in ranked if not any(s.far_off for s in c.spreads)), None)
    if accurate:
        remedy = f"{_in_words(accurate.settings, True)} shows no such error, and is "
        remedy += f"{accurate.speedup:.3g} times as fast as exact"
    else:
        remedy = "run exactly"
        if not any(KEEP in Approximation.of(c.settings).names for c in tried):
            remedy += ", or try strides with --methods keep"
    changes = " and ".join(map(_change, sorted(far, key=lambda s: -abs(s.error))[:3]))
    more = f", and {len(far) - 3} more" if len(far) > 3 else ""
    yield f"this changes {changes}{more}. If the noise matters, {remedy}."


def _change(spread: Spread) -> str:
    what = f"the {spread.statistic} of {spread.observable}"
    share = f" ({spread.error:+.0%})" if math.isfinite(spread.error) else ""
    return f"{what} from {spread.exact:.3g} to {spread.value:.3g}{share}"


def _in_words(settings: dict[str, Any], full: bool) -> str:
    chosen = Approximation.of(settings)
    words = " and ".join(METHODS[name].words for name in chosen.names)
    text = f"Θ = {chosen.theta:g}, with {words}"
    keys = (f"{key}={value}".removesuffix(".0") for key, value in settings.items())
    return f"{text} (--set {' '.join(keys)})" if full else text


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _title(answer: Calibration) -> str:
    checks = answer.candidates[0].checks if answer.candidates else []
    statistics = " and ".join(dict.fromkeys(check.statistic for check in checks))
    observables = " and ".join(dict.fromkeys(check.observable for check in checks))
    what = f"{statistics} of {observables}" if checks else "nothing to compare"
    return " at ".join(filter(None, [what, name_point(answer.point)]))


def _row(candidate: Candidate, named: bool) -> dict[str, str]:
    row = {"method": candidate.label} if named else {}
    row |= {
        "Θ": f"{candidate.theta:g}",
        "error": _percent(candidate.error),
        "interval": " to ".join(map(_percent, candidate.interval)),
        "verdict": candidate.verdict,
        "speed-up": "-" if math.isnan(candidate.speedup) else f"{candidate.speedup:.2f}",
        "realisations": f"{candidate.realisations:,}",
    }
    for statistic, heading in _SPREAD_COLUMNS.items():
        if spread := candidate.worst(statistic):
            row[heading] = _percent(spread.error, 0) + ("!" if spread.far_off else " ")
    if len(candidate.checks) > 1:
        check = deciding(candidate.checks)
        row[""] = f"{check.statistic} of {check.observable}"
    return row


def _percent(value: float, digits: int = 2) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:+.{digits}%}" if abs(value) < 1e3 else f"{value:+.2g}"


def _plot(answers: list[Calibration]) -> Figure:
    from thetasweep.analysis.plots.calibration import MOST_ROWS, draw_calibration

    tables = [asdict(answer) for answer in answers]
    for answer, table in zip(answers[:MOST_ROWS], tables, strict=False):
        for candidate, row in zip(answer.candidates, table["candidates"], strict=True):
            row["spreads"] = [asdict(s) for s in map(candidate.worst, _SPREAD_COLUMNS) if s]
    return draw_calibration(tables, [_title(answer) for answer in answers])
