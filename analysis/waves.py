"""Patterns in space and time: fronts, oscillations and kymographs."""

import numpy as np
import xarray as xr

from thetasweep.analysis.datasets import recorded_times, refuse_graph
from thetasweep.analysis.statistics import apply, require_dimension
from thetasweep.models.errors import StudyError, warn
from thetasweep.pipeline.dataset.coordinates import IN_REGION
from thetasweep.pipeline.estimates import speed_intervals

_LOST = 0.01  # the share of a point's fronts that an interval may lack, and still be a fair sample
_LAGS = 4  # lags tried in each step of time, since a period is seldom a whole number of steps
_RIPPLE = 0.13  # the peak that interpolating between lags makes even of white noise
_CLEAR = 0.65  # a correlation that counts as a repeat, however few the cycles
_PADDING = 64  # frequencies tried between two of the plain Fourier transform's


def profile(counts: xr.DataArray, along: str = "x") -> xr.DataArray:
    """Copies a site along one axis, averaged over the other axes.

    Walls are left out, and so are the sites outside a species' region.
    """
    refuse_graph(counts, "a profile or a front")
    require_dimension(counts, along)
    for sites in ("inside", IN_REGION):
        if sites in counts.coords:
            counts = counts.where(counts[sites])
    # A swept parameter may be called y or z, but it stands before x.
    space = counts.dims[counts.dims.index("x") :] if "x" in counts.dims else counts.dims
    across = [dim for dim in space if dim in ("x", "y", "z") and dim != along]
    return counts.mean(across, keep_attrs=True) if across else counts


def kymograph(counts: xr.DataArray, along: str = "x") -> xr.DataArray:
    """The profile at every time, with `along` and `time` last, so that `.plot()` draws it."""
    require_dimension(counts, "time")
    return profile(counts, along).transpose(..., along, "time")


def front_position(
    counts: xr.DataArray, level: float | xr.DataArray, along: str = "x"
) -> xr.DataArray:
    """The furthest place where the profile falls through `level`, interpolated between sites.

    The front faces larger coordinates. The result is NaN where no site reaches the level, and
    where the last site does, since the front has then left the lattice.
    """
    height = profile(counts, along) - level
    place = height[along]
    here, ahead = height, height.shift({along: -1})
    furthest = place.where(here >= 0).max(along)
    fraction = here / (here - ahead).where(here > ahead)
    crossing = place + fraction * (place.shift({along: -1}) - place)
    position = crossing.where(place == furthest).sum(along, min_count=1)
    return position.rename("front_position").drop_attrs(deep=False)


def mean_wave_speed(dataset: xr.Dataset, start: float | None = None) -> xr.DataArray:
    """Each realisation's `wave_speed`, averaged over the intervals that begin at `start` or later.

    By default the first 40% of the run is left out, for the front to form. Intervals are weighted
    by their length. One in which some of a point's realisations have lost their front is left out
    for all of them, and a warning says so. The attributes give `start` and `stop`.
    """
    mean, _, losses = wave_speeds(dataset, start)
    if losses:
        warn(f"wave_speed: {losses}")
    return mean


def wave_speeds(
    dataset: xr.Dataset, start: float | None = None
) -> tuple[xr.DataArray, xr.DataArray, str]:
    """The mean speed, the speeds of the usable intervals, and a note on what is left out.

    An interval in which some fronts are lost is not used. The fastest fronts reach an end first, so
    those that remain would give too low a speed.
    """
    refuse_graph(dataset, "a wave's speed")
    if "wave_speed" not in dataset:
        raise StudyError("this dataset holds no wave_speed: name it under [record]")
    speed = dataset["wave_speed"]
    times, ends = recorded_times(dataset), speed["interval"].values
    begins = times[np.searchsorted(times, ends) - 1]
    kept = speed_intervals(begins, times[-1], start)
    if kept.size == 0:
        raise StudyError(f"no interval begins at {start:g} or later; the last at {begins[-1]:g}")
    has_front = speed.notnull().any("interval")
    runs = [dim for dim in speed.dims if dim == "realisation"]
    lost = (has_front & speed.isnull()).sum(runs) > _LOST * has_front.sum(runs)
    speed = speed.where(~lost)
    lengths = xr.DataArray((ends - begins)[kept], dims="interval")
    mean = speed.isel(interval=kept).weighted(lengths).mean("interval").rename("wave_speed")
    done = dataset.get("done", xr.ones_like(has_front))
    cut = lost.isel(interval=kept).any([dim for dim in lost.dims if dim != "interval"])
    left_out = xr.Dataset({"cut": cut, "none": (mean.isnull() & done).sum(), "all": done.sum()})
    ends_used = {"start": float(begins[kept[0]]), "stop": float(ends[kept[-1]])}
    return mean.assign_attrs(ends_used), speed, _losses(left_out.compute(), begins[kept])


def _losses(left_out: xr.Dataset, begins: np.ndarray) -> str:
    words = []
    if left_out["cut"].any():
        words.append(
            "An interval is left out at each point where a front has met an end, another front or "
            f"a stop, or has yet to form. The first begins at t = {begins[left_out['cut']][0]:g}."
        )
    if left_out["none"]:
        words.append(
            f"After t = {begins[0]:g} there is no speed in {int(left_out['none']):,} of "
            f"{int(left_out['all']):,} realisations. A speed needs a front along x, with empty "
            "space ahead of it and about `behind` copies a site behind it."
        )
    return " ".join(words)


def period(signal: xr.DataArray, dim: str = "time") -> xr.DataArray:
    """The period of an oscillation that was recorded at even times.

    The autocorrelation picks the fundamental, and the peak of the spectrum near it gives the
    value. The result is NaN where no repeat stands out from noise, which takes about three cycles.
    Average periods over realisations, not signals: their phases drift apart.
    """
    require_dimension(signal, dim)
    steps = np.diff(signal[dim].values.astype(float))
    if steps.size < 7 or not np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        raise StudyError(f"a period needs 8 or more evenly spaced values of {dim}")
    samples = apply(_period_in_samples, [signal], 1, [dim])
    return (samples * steps[0]).rename("period").drop_attrs(deep=False)


def _period_in_samples(values: np.ndarray) -> float:
    if not np.isfinite(values).all():
        return np.nan
    index = np.arange(values.size)
    wave = values - np.polyval(np.polyfit(index, values, 1), index)
    if wave.std() <= 1e-9 * np.abs(values).max():
        return np.nan
    if (lag := _first_repeat(wave)) is None:
        return np.nan
    size = _PADDING * values.size
    power = np.abs(np.fft.rfft(wave * np.hanning(values.size), size))
    low, high = int(size / lag / 1.3), int(size / lag * 1.3)
    return size / (low + float(np.argmax(power[low:high])))


def _first_repeat(wave: np.ndarray) -> float | None:
    """The lag of the first clear peak of the autocorrelation, once that has fallen below 0."""
    n = wave.size
    power = np.abs(np.fft.rfft(wave, 2 * n)) ** 2
    correlation = np.fft.irfft(power, 2 * n * _LAGS)[: n * _LAGS // 2 + 1]
    correlation /= correlation[0]
    fall = int(np.argmax(correlation < 0))
    middle = correlation[1:-1]
    peaks = 1 + np.flatnonzero((middle > correlation[:-2]) & (middle >= correlation[2:]))
    peaks = peaks[peaks > fall]
    if fall == 0 or peaks.size == 0:
        return None
    highest = correlation[peaks].max()
    # Bartlett's standard error of the autocorrelation of a signal that never repeats.
    noise = np.sqrt((1 + 2 * np.sum(correlation[_LAGS:fall:_LAGS] ** 2)) / n)
    overlap = 1 - peaks[np.argmax(correlation[peaks])] / (n * _LAGS)
    if highest < min(_RIPPLE + 4 * noise, _CLEAR * overlap):
        return None
    first = int(peaks[np.argmax(correlation[peaks] >= 0.7 * highest)])
    return (first + int(np.argmax(correlation[first : first + first // 3 + 1]))) / _LAGS
