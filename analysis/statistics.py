"""Means and standard deviations, with their standard errors and confidence intervals."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import special

from thetasweep.models.errors import StudyError

MOMENTS = ("count_mean", "count_variance", "sample_size")


def estimate(
    data: xr.DataArray | xr.Dataset,
    of: str = "mean",
    *,
    confidence: float = 0.95,
    dim: str = "realisation",
) -> xr.Dataset:
    """The mean or sd over realisations: `value`, `standard_error`, `low`, `high` and `n`.

    `data` is a variable with the dimension `dim`, or a dataset that recorded moments. NaN marks
    work not done and is left out. A passage that never came makes the mean inf: see
    `mean_passage_time`. The mean of booleans, or of zeros and ones, is a proportion, and has the
    exact interval of Clopper and Pearson.

    The error of an sd depends on the tails of the distribution. It is measured from realisations,
    but moments do not hold it, so from moments the distribution is taken to be normal.
    """
    if of not in ("mean", "sd"):
        raise StudyError(f"of must be 'mean' or 'sd', not {of!r}")
    check_confidence(confidence)
    with np.errstate(all="ignore"):
        if isinstance(data, xr.Dataset):
            n, mean, variance, fourth = _recorded_moments(data)
        else:
            n, mean, variance, fourth = _sample_moments(data, dim)
        quantile = xr.apply_ufunc(special.stdtrit, n - 1, (1 + confidence) / 2, dask="allowed")
        if of == "mean":
            value, error = mean, (variance / n) ** 0.5
            low, high = value - quantile * error, value + quantile * error
            if isinstance(data, xr.DataArray):
                binary = _is_binary(data, dim, mean)
                exact = _exact_interval(n, (n * mean).round().where(binary), confidence)
                low, high = exact[0].where(binary, low), exact[1].where(binary, high)
        else:
            value = variance**0.5
            variance_error = ((fourth - variance**2 * (n - 3) / (n - 1).where(n > 1)) / n).clip(
                min=0
            ) ** 0.5
            error = variance_error / (2 * value.where(value != 0, 1))
            # An sd is skewed and positive, so its interval is symmetric in the logarithm.
            factor = np.exp(quantile * error / value.where(value != 0, 1))
            low, high = value / factor, value * factor
    parts = {"value": value, "standard_error": error, "low": low, "high": high, "n": n}
    return xr.Dataset({name: part.drop_attrs(deep=False) for name, part in parts.items()})


def standard_error(
    data: xr.DataArray | xr.Dataset, of: str = "mean", *, dim: str = "realisation"
) -> xr.DataArray:
    """The standard error of the mean or sd over realisations. See `estimate`."""
    return estimate(data, of, dim=dim)["standard_error"]


def confidence_interval(
    data: xr.DataArray | xr.Dataset,
    of: str = "mean",
    *,
    confidence: float = 0.95,
    dim: str = "realisation",
) -> tuple[xr.DataArray, xr.DataArray]:
    """The two ends of the interval for the mean or sd over realisations. See `estimate`."""
    result = estimate(data, of, confidence=confidence, dim=dim)
    return result["low"], result["high"]


def unseen_share(n: xr.DataArray, tail: float) -> xr.DataArray:
    """The most that an outcome's probability may be, if none of `n` runs had it."""
    return 1 - tail ** (1 / n.where(n > 0))


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise StudyError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}")


def require_dimension(data: xr.DataArray, dim: str) -> None:
    if dim not in data.dims:
        name = "the data" if data.name is None else repr(data.name)
        present = ", ".join(map(str, data.dims)) or "none"
        raise StudyError(f"{name} has no dimension {dim!r}; its dimensions are: {present}")


def _is_binary(data: xr.DataArray, dim: str, mean: xr.DataArray) -> xr.DataArray:
    """Floats are how booleans are recorded or masked. Counts that all agree are just a count."""
    binary = ((data == 0) | (data == 1) | data.isnull()).all(dim) & mean.notnull()
    return binary & (mean > 0) & (mean < 1) if data.dtype.kind in "iu" else binary


def _exact_interval(
    n: xr.DataArray, true: xr.DataArray, confidence: float
) -> tuple[xr.DataArray, xr.DataArray]:
    def lowest(hits: xr.DataArray) -> xr.DataArray:
        shape = hits.where(hits > 0), n - hits + 1
        end = xr.apply_ufunc(special.betaincinv, *shape, (1 - confidence) / 2, dask="allowed")
        return end.where(hits > 0, 0)

    return lowest(true), 1 - lowest(n - true)


def _sample_moments(data: xr.DataArray, dim: str) -> tuple[xr.DataArray, ...]:
    """The sample size, mean, variance and fourth central moment."""
    require_dimension(data, dim)
    data = data.astype(float)
    n = data.count(dim)
    mean = data.sum(dim) / n.where(n > 0)
    squares = (data - mean.where(np.isfinite(mean))) ** 2
    variance = squares.sum(dim) / (n - 1).where((n > 1) & np.isfinite(mean))
    return n, mean, variance, (squares**2).sum(dim) / n.where(n > 0)


def _recorded_moments(dataset: xr.Dataset) -> tuple[xr.DataArray, ...]:
    if not all(name in dataset for name in MOMENTS):
        raise StudyError(
            "this dataset holds no moments: pass one of its variables, such as ds.counts, "
            "or record them with moments = true"
        )
    mean, variance, n = (dataset[name] for name in MOMENTS)
    return n, mean, variance, 3 * variance**2
