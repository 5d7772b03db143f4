"""Measured numbers that carry their standard errors."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from thetasweep import analysis

_JACKKNIFE_GROUPS = 64


@dataclass(frozen=True)
class Measure:
    """Arithmetic treats two measures as independent, as those of two grid points are."""

    value: float
    error: float = 0.0
    freedom: float = math.inf  # the degrees of freedom behind `error`
    # What a ratio cannot go below. Its interval is symmetric in the logarithm of the height above.
    floor: float = -math.inf

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        margin = self.error * float(special.stdtrit(self.freedom, (1 + confidence) / 2))
        height = self.value - self.floor
        if not 0 < height < math.inf:
            return self.value - margin, self.value + margin
        factor = math.exp(min(margin / height, 700))
        return self.floor + height / factor, self.floor + height * factor

    def __sub__(self, other: Measure) -> Measure:
        error = math.hypot(self.error, other.error)
        return Measure(self.value - other.value, error, min(self.freedom, other.freedom))

    def __truediv__(self, other: Measure) -> Measure:
        if other.value == 0:
            return Measure(math.nan, math.nan)
        ratio = self.value / other.value
        error = math.hypot(self.error, ratio * other.error) / abs(other.value)
        return Measure(ratio, error, min(self.freedom, other.freedom), floor=0)

    def __mul__(self, factor: float) -> Measure:
        """Change the unit, by a positive factor."""
        return Measure(self.value * factor, self.error * factor, self.freedom, self.floor * factor)

    def __abs__(self) -> Measure:
        return Measure(abs(self.value), self.error, self.freedom)

    def change_from(self, reference: Measure) -> Measure:
        """How far this lies above the reference, in per cent."""
        ratio = self / reference * 100
        return Measure(ratio.value - 100, ratio.error, ratio.freedom, floor=-100)

    def text(self, unit: str = "", signed: bool = False) -> str:
        """The value to the precision of its error, which has two digits."""
        if not (math.isfinite(self.value) and math.isfinite(self.error)):
            return "not measured"
        sign = "+" if signed else ""
        if self.error == 0:
            return f"{self.value:{sign}.4g}{unit}".replace("-", "−")
        power = math.floor(math.log10(abs(self.value))) if abs(self.value) >= 1e4 else 0
        value, error = self.value / 10**power, self.error / 10**power
        digits = max(0, 1 - math.floor(math.log10(error)))
        text = f"{value:{sign}.{digits}f} ± {error:.{digits}f}".replace("-", "−")
        return f"({text}) × {_power_of_ten(power)}{unit}" if power else text + unit


def scientific(value: float) -> str:
    mantissa, power = f"{value:.2e}".split("e")
    return f"{mantissa}\N{NBSP}×\N{NBSP}{_power_of_ten(int(power))}"


def _power_of_ten(power: int) -> str:
    return "10" + str(power).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def of_estimate(estimate: xr.Dataset) -> Measure:
    """A lower bound on a passage time is no measure of its mean."""
    if estimate.get("lower_bound", False):
        return Measure(math.nan, math.nan)
    return Measure(float(estimate.value), float(estimate.standard_error), int(estimate.n) - 1)


def mean(data: xr.DataArray) -> Measure:
    """The mean of everything, with an error from how the realisations differ."""
    others = [dim for dim in data.dims if dim != "realisation"]
    return of_estimate(analysis.estimate(data.mean(others)))


def sd(data: xr.DataArray) -> Measure:
    """The standard deviation over realisations, averaged over any other dimensions."""
    if data.ndim == 1:
        measured = of_estimate(analysis.estimate(data, "sd"))
        # A few runs miss the tails, so claim no less error than a normal distribution would have.
        normal = measured.value / math.sqrt(2 * measured.freedom)
        return Measure(measured.value, max(measured.error, normal), measured.freedom)
    return jackknife(lambda values: values.std(axis=0, ddof=1).mean(), data)


def seconds(runs: xr.Dataset) -> Measure:
    """A realisation's time. Only their sum is kept, so its error is taken from the events."""
    events = mean(runs["events"])
    return events * (float(runs["cpu_time"]) / events.value)


def percentage(outcomes: xr.DataArray) -> Measure:
    """How often something happens. Agresti and Coull's error stays above 0 at "always"."""
    n, hits = outcomes.size, int(outcomes.sum())
    centre = (hits + 2) / (n + 4)
    return Measure(hits / n, math.sqrt(centre * (1 - centre) / (n + 4))) * 100


def jackknife(statistic: Callable[[np.ndarray], float], data: xr.DataArray) -> Measure:
    """Any statistic of an array whose first axis is the realisation.

    Its error comes from leaving out each group of realisations in turn.
    """
    values = data.transpose("realisation", ...).values
    groups = min(len(values), _JACKKNIFE_GROUPS)
    group = np.arange(len(values)) % groups
    partial = [statistic(values[group != left_out]) for left_out in range(groups)]
    return Measure(float(statistic(values)), math.sqrt((groups - 1) * np.var(partial)), groups - 1)


def change(
    statistic: Callable[[xr.DataArray], Measure], data: xr.DataArray, theta: float
) -> Measure:
    """How far a statistic at one Θ lies above that of the exact model, in per cent."""
    return statistic(data.sel(theta=theta)).change_from(statistic(data.sel(theta=math.inf)))
