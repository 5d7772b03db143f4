"""Means and standard deviations, with their standard errors and confidence intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from thetasweep.models.errors import StudyError
from thetasweep.pipeline.estimates import are_binary, mean_interval, t_quantile, unseen_share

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

    The error of an sd depends on the tails of the distribution. Realisations and histograms show
    them. Moments do not, so from moments alone the interval is wide unless counts look Poisson.
    """
    if of not in ("mean", "sd"):
        raise StudyError(f"of must be 'mean' or 'sd', not {of!r}")
    check_confidence(confidence)
    tail = (1 - confidence) / 2
    with np.errstate(all="ignore"):
        if isinstance(data, xr.Dataset):
            n, mean, variance = _recorded_moments(data)
            binary = are_binary(mean, variance * (n - 1), n)
        else:
            n, mean, variance = _sample_moments(data, dim)
            binary = ((data == 0) | (data == 1) | data.isnull()).all(dim) & (n > 0)
        # Floats are not counts: they are how booleans are recorded or masked.
        is_count = isinstance(data, xr.Dataset) or data.dtype.kind in "iu"
        if of == "mean":
            value, error = mean, (variance / n) ** 0.5
            low, high = _apply(mean_interval, 2, mean, variance, n, binary, is_count, tail)
        else:
            if isinstance(data, xr.Dataset):
                fourth, freedom = _recorded_tails(data)
            else:
                fourth, freedom = _tails((data - mean) ** 2, data.notnull(), dim)
            value, scale = variance**0.5, 2 * variance.where(variance != 0, 1)

            def relative_error(fourth: xr.DataArray) -> xr.DataArray:
                spread = fourth - variance**2 * (n - 3) / (n - 1).where(n > 1)
                return (spread / n).clip(min=0) ** 0.5 / scale

            error = value * relative_error(fourth)
            # An sd is skewed and positive, so its interval is symmetric in the logarithm. A few
            # runs miss the tails, so it is never narrower than a normal distribution's.
            widest = relative_error(fourth.clip(min=3 * variance**2))
            factor = np.exp(_apply(t_quantile, 1, freedom, tail) * widest)
            unseen = _apply(unseen_share, 1, n, tail).where(
                (variance == 0) & (binary | is_count), 0
            )
            low, high = value / factor, value * factor + unseen**0.5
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


def check_confidence(confidence: float) -> None:
    if not 0 < confidence < 1:
        raise StudyError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}")


def require_dimension(data: xr.DataArray, dim: str) -> None:
    if dim not in data.dims:
        name = "the data" if data.name is None else repr(data.name)
        present = ", ".join(map(str, data.dims)) or "none"
        raise StudyError(f"{name} has no dimension {dim!r}; its dimensions are: {present}")


def _apply(function: Callable[..., Any], outputs: int, *arguments: Any) -> Any:
    """Call a function of NumPy arrays on labelled ones, lazily if they are lazy."""
    return xr.apply_ufunc(
        function,
        *arguments,
        output_core_dims=[[]] * outputs,
        dask="parallelized",
        output_dtypes=[float] * outputs,
        dask_gufunc_kwargs={"allow_rechunk": True},
    )


def _sample_moments(data: xr.DataArray, dim: str) -> tuple[xr.DataArray, ...]:
    """The sample size, mean and variance."""
    require_dimension(data, dim)
    data = data.astype(float)
    n = data.count(dim)
    mean = data.sum(dim) / n.where(n > 0)
    squares = (data - mean.where(np.isfinite(mean))) ** 2
    variance = squares.sum(dim) / (n - 1).where((n > 1) & np.isfinite(mean))
    return n, mean, variance


def _tails(squares: xr.DataArray, runs: xr.DataArray, dim: str) -> tuple[xr.DataArray, ...]:
    """The fourth moment and its degrees of freedom, if `runs` runs had each squared deviation.

    The degrees of freedom are Satterthwaite's: about the number of runs that decide the variance's
    error.
    """
    n = runs.sum(dim).where(lambda total: total > 0)
    terms = (squares - (squares * runs).sum(dim) / n) ** 2
    freedom = (terms * runs).sum(dim) ** 2 / (terms**2 * runs).sum(dim).where(lambda s: s > 0)
    return (squares**2 * runs).sum(dim) / n, freedom.where(freedom < n - 1, n - 1)


def _recorded_moments(dataset: xr.Dataset) -> tuple[xr.DataArray, ...]:
    if not all(name in dataset for name in MOMENTS):
        raise StudyError(
            "this dataset holds no moments: pass one of its variables, such as ds.counts, "
            "or record them with moments = true"
        )
    mean, variance, n = (dataset[name] for name in MOMENTS)
    return n, mean, variance


def _recorded_tails(dataset: xr.Dataset) -> tuple[xr.DataArray, ...]:
    """As `_tails`, from the histogram if that holds every count, and else for the worst case.

    A variance within two standard errors of the mean is taken to be Poisson's. Any further
    difference may come from a single run, as it does where a switch or an extinction is rare.
    """
    n, mean, variance = _recorded_moments(dataset)
    other = (abs(variance - mean) - 2 * mean * (2 / (n - 1)) ** 0.5).clip(0, variance)
    fourth, freedom = 3 * variance**2 + variance + n * other**2, n - 1
    if "histogram" not in dataset or not {"time", "copies"} <= dataset.coords.keys():
        return fourth, freedom
    runs = dataset["histogram"]
    if "histogram_time" in runs.dims:
        runs = runs.sel(histogram_time=dataset["time"], method="nearest")
    squares = (dataset["copies"] - mean) ** 2
    is_whole = abs((squares * runs).sum("copies") - variance * (n - 1)) <= 1e-12 * variance * n
    is_whole &= runs["histogram_time"] == dataset["time"]
    return tuple(
        measured.where(is_whole, worst)
        .transpose(*mean.dims)
        .drop_vars("histogram_time", errors="ignore")
        for measured, worst in zip(_tails(squares, runs, "copies"), (fourth, freedom), strict=True)
    )
