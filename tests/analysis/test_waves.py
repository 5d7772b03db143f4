import json

import numpy as np
import pytest
import xarray as xr
from scipy import signal
from support.figures import words

from thetasweep.analysis import front_position, kymograph, mean_wave_speed, period
from thetasweep.models.errors import StudyError, StudyWarning

TIME = xr.DataArray(np.arange(0, 400.0, 2), dims="time").pipe(lambda t: t.assign_coords(time=t))


def line(*counts):
    return xr.DataArray(list(counts), {"x": 0.5 * np.arange(len(counts))})


def test_a_front_is_the_furthest_crossing_between_sites():
    assert front_position(line(10, 2, 8, 4, 0), 5) == pytest.approx(0.5 * 2.75)
    assert front_position(line(10, 5, 5, 0), 5) == 1


@pytest.mark.parametrize("counts", [line(1, 1, 0), line(9, 0, 9), line(np.nan, np.nan)])
def test_a_front_that_is_not_on_the_lattice_has_no_position(counts):
    assert np.isnan(front_position(counts, 5))


def test_walls_do_not_dilute_a_profile():
    inside = (("x", "y"), [[True, False]] * 3)
    counts = xr.DataArray([[[8, 0], [8, 0], [0, 0]]], dims=("time", "x", "y"))
    counts = counts.assign_coords(x=[0.0, 1, 2], inside=inside)
    assert front_position(counts, 4).item() == 1.5
    assert kymograph(counts).values.tolist() == [[8], [8], [0]]


def speeds(values, *dims):
    coords = {"interval": [4, 5, 7, 10], "time": [0, 4, 5, 7, 10]}
    return xr.Dataset({"wave_speed": ((*dims, "interval"), np.array(values, float))}, coords)


@pytest.mark.filterwarnings("error")
def test_the_mean_speed_leaves_out_the_start_and_weights_by_time():
    dataset = speeds([np.nan, 1, 4, 3])
    assert mean_wave_speed(dataset) == 3
    assert mean_wave_speed(dataset, start=5) == 3.4


def test_the_slow_fronts_that_outlast_the_fast_ones_do_not_lower_the_mean():
    gone = np.nan
    cut = [[9, 3, 3, gone], [9, 1, 1, 0], [gone] * 4]
    dataset = speeds([cut, [[9, 1, 1, 3]] * 3], "k", "realisation")
    with pytest.warns(StudyWarning, match="first begins at t = 7.* no speed in 1 of 6 "):
        mean = mean_wave_speed(dataset.chunk())
    np.testing.assert_equal(mean.values, [[3, 1, gone], [2, 2, 2]])


def test_the_figures_leave_out_the_same_intervals_and_say_so(drawn):
    dataset = speeds([[9, 3, 3, np.nan], [9, 1, 1, 0]], "realisation")
    dataset["done"] = ("realisation", [True, True])
    figures = drawn(dataset.assign_attrs(study=json.dumps({"run": {"times": [0, 4, 5, 7, 10]}})))
    lines = figures["wave_speed-over-time"].axes[0].lines
    (means,) = (line.get_ydata() for line in lines if line.get_linestyle() == "-")
    np.testing.assert_equal(np.array(means, float), [9, 2, 2, np.nan])
    for name in ("wave_speed", "wave_speed-over-time"):
        assert "left out" in words(figures[name])


def test_one_lost_front_among_hundreds_does_not_end_the_mean():
    dataset = speeds([[9, 1, 1, 3]] * 200 + [[9, 1, np.nan, np.nan]], "realisation")
    assert mean_wave_speed(dataset).values.tolist() == [2] * 200 + [1]


@pytest.mark.parametrize("true_period", [9.0, 23.7, 82.0, 120.0])
@pytest.mark.parametrize("sharpness", [0.1, 4])
def test_the_period_is_the_fundamental_of_smooth_and_spiky_signals(true_period, sharpness):
    wave = np.exp(sharpness * np.sin(2 * np.pi * TIME / true_period))
    noise = np.random.default_rng(1).normal(size=(20, TIME.size)) * 0.3 * float(wave.std())
    periods = period(wave + xr.DataArray(noise, dims=("realisation", "time")))
    assert np.allclose(periods, true_period, rtol=0.03)


@pytest.mark.parametrize("memory", [0, 0.9])
@pytest.mark.parametrize("length", [200, 2000])
def test_noise_seldom_has_a_period(memory, length):
    noise = np.random.default_rng(2).normal(size=(100, length))
    noise = xr.DataArray(signal.lfilter([1], [1, -memory], noise), dims=("realisation", "time"))
    assert period(noise).notnull().mean() < 0.05


def test_a_constant_or_a_ramp_has_no_period():
    assert np.isnan(period(0 * TIME)) and np.isnan(period(3 * TIME + 1))


def test_a_period_needs_even_times():
    with pytest.raises(StudyError, match="evenly spaced"):
        period(TIME.assign_coords(time=TIME**2))
