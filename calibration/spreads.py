"""Errors in the noise: the observables' sd, and the variance across sites.

These are reported for every candidate, from the realisations that its verdict took. They do not
affect the verdict, and so use none of the risk.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from thetasweep.calibration.confidence import Sample, compare
from thetasweep.calibration.sampling import Observable
from thetasweep.models.description.precision import Statistic
from thetasweep.models.description.record import Record
from thetasweep.models.expression.nodes import Call, Expression, Name, Number, names
from thetasweep.models.study import Study
from thetasweep.pipeline.dataset.selection import Selection

SD, SITE_VARIANCE = "sd", "variance across sites"
FAR = 0.1  # a smaller error draws no warning, and nor does one within the tolerance
RISK = 0.005  # at each end of an interval


@dataclass(frozen=True)
class Spread:
    observable: str  # or the species, for the variance across sites
    statistic: str  # SD or SITE_VARIANCE
    value: float
    exact: float
    error: float
    interval: tuple[float, float]
    far_off: bool


def measure(
    observable: str, statistic: str, ours: np.ndarray, exact: np.ndarray, tolerance: float
) -> Spread:
    """The variance across sites is one number for each realisation, whose mean is compared."""
    moment = Statistic("sd" if statistic == SD else "mean")
    result = compare(moment, Sample(ours), Sample(exact), RISK)
    low, error, high = map(float, result.error)
    far_off = (low > 0 or high < 0) and not abs(error) <= max(FAR, tolerance)
    return Spread(observable, statistic, result.value, result.exact, error, (low, high), far_off)


def with_site_variances(
    study: Study, observables: Sequence[Observable]
) -> tuple[Study, list[Selection]]:
    """A study that also records the variance across sites of each species that is observed."""
    model, last = study.model, study.run.times[-1]
    if model.inside().sum() < 2:
        return study, []
    taken = " ".join([*model.own_names, *model.derived, *study.record.first_time]).lower()
    prefix = "site_variance_"
    while prefix in taken:
        prefix += "_"
    added, selections = {}, {}
    for observable in observables:
        labels = observable.labels if isinstance(observable, Selection) else {}
        time = float(labels.get("time", labels.get("interval", last)))
        for species in _species(observable, study):
            variable = f"{prefix}{model.species_names.index(species)}"
            added[variable] = _variance(Name(species), Number(model.sites_of(species).sum()))
            name = species if time == last else f"{species}(time={time:g})"
            selections[species, time] = Selection(name, variable, {"time": time}, Record())
    model = replace(model, observables={**model.observables, **added})
    return replace(study, model=model), list(selections.values())


def _variance(count: Expression, sites: Expression) -> Expression:
    terms = count, Call("mul", (count, count))
    mean, square = (Call("div", (Call("sum", (term,)), sites)) for term in terms)
    return Call("sub", (square, Call("mul", (mean, mean))))


def _species(observable: Observable, study: Study) -> list[str]:
    """Those that an observable reads, or the recorded ones if that cannot be told."""
    model, record, read = study.model, observable.record, set[str]()
    if isinstance(observable, Selection):
        labels = observable.labels
        formulas = [
            model.observables.get(observable.variable),
            model.derived.get(str(labels.get("quantity"))),
            *(condition.when for condition in record.first_time.values()),
        ]
        read = {name for formula in formulas if formula for name in names(model.expand(formula))}
        read |= {output.species for output in (record.first_passage, record.wave_speed) if output}
        read |= {str(labels.get("species", "")), *(record.occupancy.of if record.occupancy else ())}
    return [name for name in model.species_names if name in read] or list(study.record.species)
