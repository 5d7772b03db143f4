"""A study's main result: one number for each realisation, from what it records."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from thetasweep.models.description.variables import OBSERVED
from thetasweep.pipeline.dataset.schema import Schema
from thetasweep.pipeline.estimates import speed_intervals

Pick = Callable[[np.ndarray], np.ndarray]  # keeps the first two axes: row and realisation


@dataclass(frozen=True)
class Measure:
    """One number for each realisation. `picks` gives the variables that it is computed from.

    With one pick, the number is that pick's value. With none, its mean is read from the recorded
    moments, at the index `moment`. A passage has two or three: when the realisation ended, whether
    a stop ended it, and the time of the passage (or inf), unless the stop itself is the passage.
    """

    label: str
    picks: Mapping[str, Pick] = field(default_factory=dict)
    is_whole: bool = False  # whether it counts something
    is_censored_early: bool = False  # whether a passage may be, before the last time
    moment: tuple[int, ...] = ()
    statistic: str = "mean"  # of the numbers, which the page shows

    @property
    def is_passage(self) -> bool:
        return len(self.picks) > 1


def main_measure(schema: Schema) -> Measure:
    if precision := schema.study.run.precision:
        name = {"sd": "standard deviation"}.get(precision.statistic, precision.statistic)
        name = f"{float(name[1:])} quantile" if name.startswith("q") else name
        label = f"{name.capitalize()} of {precision.observable}"
        return Measure(label, {OBSERVED.name: _at()}, statistic=name)
    if speed := schema.study.record.wave_speed:
        return _wave_speed(speed.species, np.array(schema.study.run.times))
    return _passage(schema) or _amount(schema)


def _wave_speed(species: str, times: np.ndarray) -> Measure:
    kept = speed_intervals(times[:-1], times[-1])
    lengths = np.diff(times)[kept]

    def pick(values: np.ndarray) -> np.ndarray:
        speeds = values[..., kept]
        with np.errstate(invalid="ignore"):
            return np.nansum(speeds * lengths, -1) / (~np.isnan(speeds) * lengths).sum(-1)

    label = f"Wave speed of {species}, from time {times[:-1][kept][0]:g}"
    return Measure(label, {"wave_speed": pick})


def _passage(schema: Schema) -> Measure | None:
    record, run = schema.study.record, schema.study.run
    names = [name for name in run.end_reasons if name not in run.stops]
    codes = list(map(run.end_reasons.index, names))

    def is_stop(reasons: np.ndarray) -> np.ndarray:  # a store holds names, and a task indices
        return 1.0 - np.isin(reasons, names if reasons.dtype == object else codes)

    picks: dict[str, Pick] = {"end_time": _at(), "end_reason": is_stop}
    if record.first_time:
        what = list(record.first_time)[-1]
        picks[what] = _at()
    elif passage := record.first_passage:
        level = -1 if passage.direction == "up" else 0
        site, where = _middle(schema, passage.species)
        what = f"{passage.species} reaches {passage.levels[level]}{where}"
        picks["first_passage"] = _at(level, *site)
    elif run.stops:
        what = " or ".join(run.stops)
    else:
        return None
    return Measure(f"Time until {what}", picks, is_censored_early=run.max_events is not None)


def _amount(schema: Schema) -> Measure:
    record, model = schema.study.record, schema.study.model
    when = f"at time {schema.study.run.times[-1]:g}"
    species = record.species[0] if record.species else ""

    def total(values: np.ndarray) -> np.ndarray:
        return values[:, :, -1, 0].reshape(*values.shape[:2], -1).sum(-1, float)

    if record.totals or (record.counts and record.counts_realisations is None):
        name = "totals" if record.totals else "counts"
        return Measure(f"Total of {species} {when}", {name: total}, is_whole=True)
    for variable in schema.results:
        if variable.name in model.observables and variable.dims == ("time",):
            return Measure(f"{variable.name} {when}", {variable.name: _at(-1)})
    if record.moments:
        site, where = _middle(schema, species)
        return Measure(f"Copies of {species}{where} {when}", is_whole=True, moment=(-1, 0, *site))
    if average := record.time_average:
        site, where = _middle(schema, average.of[0])
        pick = _at(record.species.index(average.of[0]), *site)
        return Measure(f"Time average of {average.of[0]}{where}", {"time_average": pick})
    for reduction in schema.reductions:
        if not reduction.variable.dims:
            name, is_whole = reduction.variable.name, reduction.variable.dtype == "int64"
            return Measure(name, {name: _at()}, is_whole)
    return Measure("Events in a realisation", {"events": _at()}, is_whole=True)


def _at(*index: int) -> Pick:
    return lambda values: values[np.s_[:, :] + index].astype(float)


def _middle(schema: Schema, species: str) -> tuple[tuple[int, ...], str]:
    """The site nearest the middle where a species may be, and the words for it."""
    dims = schema.study.model.space_dims
    if not dims:
        return (), ""
    labels = {c.name: c.values for c in schema.coordinates}
    site = tuple(schema.sizes[dim] // 2 for dim in dims)
    if not (allowed := schema.study.model.sites_of(species))[site]:
        sites = np.argwhere(allowed)
        site = tuple(sites[((sites - site) ** 2).sum(axis=1).argmin()].tolist())
    names = {dim: labels[dim][at] for dim, at in zip(dims, site, strict=True)}
    words = (f"{dim} = {n if isinstance(n, str) else format(n, 'g')}" for dim, n in names.items())
    return site, f" at {', '.join(words)}"
