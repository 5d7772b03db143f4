"""Means, standard deviations and quantiles, with their standard errors and confidence intervals."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from thetasweep.models.description.precision import Statistic
from thetasweep.models.errors import StudyError, under
from thetasweep.pipeline.estimates import are_binary, mean_interval, quantile_interval, sd_interval

MOMENTS = ("count_mean", "count_variance", "sample_size")


def estimate(
    data: xr.DataArray | xr.Dataset,
    of: str = "mean",
    *,
    confidence: float = 0.95,
    dim: str = "realisation",
) -> xr.Dataset:
    """A statistic over realisations: `value`, `standard_error`, `low`, `high` and `n`.

    `of` is "mean", "sd", "median" or a quantile such as "q0.9".

    `data` is a variable with the dimension `dim`, or a dataset that recorded moments. NaN marks
    work not done and is left out. A passage that never came makes the mean inf: see
    `mean_passage_time`. The mean of booleans, or of zeros and ones, is a proportion, and has the
    exact interval of Clopper and Pearson.

    The error of an sd depends on the tails of the distribution. Realisations and histograms show
    them. Moments do not, so from moments alone the interval is wide unless counts look Poisson.
    """
    with under("of"):
        statistic = Statistic.parse(of, may_compare=False)
    tail = tail_of(confidence)
    if statistic.probability is not None:
        return _quantile(data, statistic.probability, tail, dim)
    with np.errstate(all="ignore"):
        if isinstance(data, xr.Dataset):
            n, mean, variance = _recorded_moments(data)
            binary = are_binary(mean, variance * (n - 1), n)
        else:
            n, mean, variance = sample_moments(data, dim)
            binary = ((data == 0) | (data == 1) | data.isnull()).all(dim) & (n > 0)
        # Floats are not counts: they are how booleans are recorded or masked.
        is_count = isinstance(data, xr.Dataset) or data.dtype.kind in "iu"
        if statistic.name == "mean":
            value, error = mean, (variance / n) ** 0.5
            low, high = apply(mean_interval, [mean, variance, n, binary, is_count, tail], 2)
        else:
            if isinstance(data, xr.Dataset):
                fourth, freedom = _recorded_tails(data)
            else:
                fourth, freedom = _tails((data - mean) ** 2, data.notnull(), dim)
            value, given = variance**0.5, [variance, fourth, freedom, n, binary | is_count, tail]
            error, low, high = apply(sd_interval, given, 3)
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


def tail_of(confidence: float) -> float:
    """The probability that an interval leaves out at each end."""
    if not 0 < confidence < 1:
        raise StudyError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}")
    return (1 - confidence) / 2


def require_dimension(data: xr.DataArray, dim: str) -> None:
    if dim not in data.dims:
        name = "the data" if data.name is None else repr(data.name)
        present = ", ".join(map(str, data.dims)) or "none"
        raise StudyError(f"{name} has no dimension {dim!r}; its dimensions are: {present}")


def apply(
    function: Callable[..., Any], arrays: list, outputs: int, over: Sequence[str] = (), **new: int
) -> Any:
    """Call a function of NumPy arrays on labelled ones, lazily if they are lazy. It gives floats.

    With `over`, each call sees only those dimensions. `new` has the sizes of any that it adds.
    """
    return xr.apply_ufunc(
        function,
        *arrays,
        input_core_dims=[list(over)] * len(arrays),
        output_core_dims=[list(new)] * outputs,
        vectorize=bool(over),
        dask="parallelized",
        output_dtypes=[float] * outputs,
        dask_gufunc_kwargs={"allow_rechunk": True, "output_sizes": new},
    )


def _quantile(data: xr.DataArray | xr.Dataset, p: float, tail: float, dim: str) -> xr.Dataset:
    """Its standard error is that of a normal estimate with an interval as wide."""
    if isinstance(data, xr.Dataset):
        raise StudyError("moments give no quantile: pass one of the variables, such as ds.counts")
    require_dimension(data, dim)

    def interval(values: np.ndarray) -> tuple[float, ...]:
        known = values[~np.isnan(values)]
        return quantile_interval(known, p, tail) if known.size else (np.nan,) * 3

    whole = in_whole_chunks(data.astype(float).drop_attrs(deep=False), dim)
    low, value, high = apply(interval, [whole], 3, [dim])
    with np.errstate(invalid="ignore"):
        error = (high - low) / (-2 * special.ndtri(tail))
    n = data.count(dim).drop_attrs(deep=False)
    return xr.Dataset({"value": value, "standard_error": error, "low": low, "high": high, "n": n})


def in_whole_chunks(data: xr.DataArray, dim: str) -> xr.DataArray:
    """If it is lazy, with all of one dimension in each chunk."""
    if not (data.chunks and dim in data.dims):
        return data
    chunks = [-1 if d == dim else "auto" for d in data.dims]
    return data.copy(data=data.data.rechunk(chunks, block_size_limit=2**24))


def sample_moments(data: xr.DataArray, dim: str) -> tuple[xr.DataArray, ...]:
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
    both = zip(_tails(squares, runs, "copies"), (fourth, freedom), strict=True)
    chosen = (measured.where(is_whole, worst).transpose(*mean.dims) for measured, worst in both)
    return tuple(part.drop_vars("histogram_time", errors="ignore") for part in chosen)
