import numpy as np
import pytest
import xarray as xr
from support.theory import STANDARD_ERRORS

import thetasweep as ts
from thetasweep.analysis import spectrum

LATTICES = [
    ((12,), ["closed"]),
    ((9,), ["periodic"]),
    ((6, 5), ["periodic", "closed"]),
    ((4, 1, 3), ["closed", "closed", "periodic"]),
    ((3, 4, 4), ["closed"] * 3),
]


def field(values, spacing=1.0):
    space = {
        dim: spacing * np.arange(size) for dim, size in zip("xyz", values.shape[1:], strict=False)
    }
    return xr.DataArray(values, space, ["realisation", *space])


def assert_agrees(power, expected):
    assert (abs(power.value - expected) < STANDARD_ERRORS * power.standard_error).all()


@pytest.mark.parametrize(("shape", "edges"), LATTICES)
@pytest.mark.parametrize("walls", [0, 0.4])
def test_independent_sites_are_exactly_flat_at_their_variance(shape, edges, walls):
    inside = np.random.default_rng(1).random(shape) >= walls
    # One spike at each site in turn has the second moments of noise of variance 1.
    spikes = np.eye(inside.size)[inside.ravel()].reshape(-1, *shape) * inside.sum() ** 0.5
    data = field(np.where(inside, spikes + 7, 0))
    data = data.assign_coords(inside=(data.dims[1:], inside))
    np.testing.assert_allclose(spectrum(data, boundary=edges).value, 1)
    within = spectrum(data.rename(inside="cell"), boundary=edges, region="cell")
    np.testing.assert_allclose(within.value, 1)


@pytest.mark.parametrize(("shape", "edges"), LATTICES)
def test_the_shells_add_up_to_the_variance_over_space(shape, edges):
    data = field(np.random.default_rng(2).random((1, *shape)).cumsum(1))
    power = spectrum(data, boundary=edges)
    assert power.modes.sum() == data.size - 1 and power.high.isnull().all()
    assert float(power.value.weighted(power.modes).mean()) == pytest.approx(float(data.var(ddof=1)))


@pytest.mark.parametrize(("edge", "turns"), [("periodic", 2), ("closed", 1)])
def test_a_stripe_has_all_its_power_at_its_wavenumber(edge, turns):
    h, k = 0.25, turns * np.pi / (20 * 0.25)
    x = h * (np.arange(20) + 0.5)
    data = field(5 + np.outer(np.cos(3 * k * x), np.cos(4 * k * x))[None], h)
    power = spectrum(data.transpose("y", "x", ...), boundary=edge, width=k / 100).value
    assert float(power.idxmax()) == pytest.approx(5 * k)
    assert power.max() / power.sum() == pytest.approx(1)


def test_errors_are_between_realisations_however_alike_the_times_are():
    data = field(np.random.default_rng(3).poisson(9, (400, 32)))
    power = spectrum(data.expand_dims(time=5).chunk(x=8), boundary="closed", average="time")
    assert power.value.chunks
    assert_agrees(power, 9)
    # A cosine's power is the variance times a chi-squared of one degree of freedom.
    assert float(power.standard_error.mean()) == pytest.approx(9 * (2 / 400) ** 0.5, rel=0.1)


def test_gaps_are_left_out_and_an_empty_lattice_has_no_power():
    values = np.zeros((3, 6))
    values[1] = np.nan
    power = spectrum(field(values), boundary="closed")
    assert (power.n == 2).all() and (power.value == 0).all() and (power.high == 0).all()


@pytest.mark.parametrize("edge", ["closed", "periodic"])
def test_bursts_that_diffuse_and_decay_have_the_spectrum_of_theory(edge):
    study = {
        "lattice": {"shape": [12], "spacing": 0.5, "boundary": edge},
        "species": {"A": {"diffusion": 0.25}},
        "reactions": [{"equation": "-> 5 A", "rate": 1}, {"equation": "A ->", "rate": 1}],
        "run": {"times": [8, 9, 10, 11], "realisations": 200, "seed": 1},
        "record": {"counts": {"realisations": 150}},
    }
    dataset = ts.run(study, workers=1).sel(species="A")
    power = spectrum(dataset, average="time")
    assert power.sizes == {"wavenumber": 11 if edge == "closed" else 6} and (power.n == 150).all()
    relaxation = 1 + 4 * np.sin(power.wavenumber * 0.5 / 2) ** 2
    assert_agrees(power, 5 + 5 * 4 / (2 * relaxation))
    part = dataset.isel(x=slice(6))
    xr.testing.assert_equal(spectrum(part), spectrum(part.counts, boundary="closed"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundary": None}, "does not know its edges"),
        ({"boundary": ["closed"]}, "each of x, y"),
        ({"boundary": "open"}, "not 'open'"),
        ({"width": 0}, "positive"),
        ({"average": "time"}, "no dimension 'time'"),
        ({"average": "x"}, "already pools x"),
        ({"region": "cell"}, "there are: none"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ts.StudyError, match=message):
        spectrum(field(np.ones((2, 3, 3))), **{"boundary": "closed", **options})


def test_uneven_sites_and_data_without_space_are_refused():
    data = field(np.ones((2, 5)))
    with pytest.raises(ts.StudyError, match="evenly spaced"):
        spectrum(data.isel(x=[0, 1, 3]), boundary="closed")
    with pytest.raises(ts.StudyError, match="needs a lattice"):
        spectrum(data.sum("x"), boundary="closed")


def test_the_unequal_areas_of_a_surface_are_no_pattern():
    random, sites = np.random.default_rng(8), 64
    area = random.uniform(0.2, 1.8, sites)
    counts = xr.DataArray(
        random.poisson(500 * area, (400, sites)),
        {"x": np.arange(sites), "area_name": "wall_area", "wall_area": ("x", area)},
        ("realisation", "x"),
    )
    for field, variance in ((counts, 500 * area.mean()), (counts / area, (500 / area).mean())):
        power = spectrum(field, boundary="periodic")
        assert (abs(power.value - variance) < 4.5 * power.standard_error).all()
