"""Continuous variables against closed forms and SciPy, in the lanes and in the general solver."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats
from support.kernel import build, failure, simulate
from support.runs import assert_same
from support.theory import assert_follows, assert_mean, assert_variance

import thetasweep as ts
from thetasweep.kernels.batch import Batch

both = pytest.mark.parametrize("algorithm", ["direct", "rejection"])


def study(continuous, times, species=None, reactions=(), **tables):
    run = {"times": times, **tables.pop("run", {})}
    return {
        "continuous": continuous,
        "species": species or {},
        "reactions": reactions,
        "run": run,
        **tables,
    }


def gene(times=(12,), **tables):
    reactions = {"-> G": "2 * (1 - G)", "G ->": 3}
    return study({"P": {"rate": "G - P"}}, list(times), {"G": 0}, reactions, **tables)


def cell(times=(1, 2.5), **tables):
    return study(
        {"V": {"initial": 1, "rate": "0.7 * V"}},
        list(times),
        {"N": 0},
        {"-> N": "20 * V"},
        **tables,
    )


@both
def test_a_genes_protein_has_the_beta_distribution(algorithm):
    assert_follows(simulate(gene(), 4000, algorithm).P[:, 0], stats.beta(2, 3))


@both
def test_births_in_a_growing_volume_are_poisson(algorithm):
    found = simulate(cell(), 4000, algorithm)
    np.testing.assert_allclose(found.V, np.tile(np.exp([0.7, 1.75]), (4000, 1)), rtol=1e-8)
    for counts, time in zip(found.counts[:, :, 0].T, (1, 2.5), strict=True):
        assert_mean(counts, mean := 20 * np.expm1(0.7 * time) / 0.7)
        assert_variance(counts, mean)


@both
def test_feedback_both_ways(algorithm):
    """Each firing resets nothing but adds to the slope of a hazard: a Hawkes process."""
    continuous = {"H": {"rate": "N - 2 * H"}}
    found = simulate(
        study(continuous, [3], {"N": 0}, {"-> N": "1 + H", "N ->": 1}), 20_000, algorithm
    )
    moves = np.array([[-1, 1, 1], [1, -2, 0], [0, 0, 0]])
    n, h, _ = linalg.expm(3 * moves) @ [0, 0, 1]
    assert_mean(found.counts[:, 0, 0], n)
    assert_mean(found.H[:, 0], h)


@both
def test_a_rate_that_dies_away_may_never_fire(algorithm):
    dying = study({"V": {"initial": 3, "rate": "-2 * V"}}, [50], {"N": 0}, {"-> N": "V"})
    found = simulate(dying | {"record": {"first_time": {"first": "N >= 1"}}}, 4000, algorithm)
    came = found.first[np.isfinite(found.first)]
    assert_mean(np.isinf(found.first), np.exp(-1.5))
    shares = -np.expm1(1.5 * np.expm1(-2 * came)) / -np.expm1(-1.5)
    assert_follows(shares, stats.uniform())


@both
def test_a_cell_divides_at_the_exact_times(algorithm):
    period = np.log(2) / 0.7
    event = {"when": "V >= 2", "set": {"V": "V / 2", "N": "binomial(N, 0.5)", "last": "time"}}
    times = [period * 0.999999, period * 1.000001, 5.5 * period]
    dividing = cell(times, events=[event], parameters={"last": 0}, observables={"born": "last"})
    found = simulate(dividing, 2000, algorithm)
    np.testing.assert_allclose(found.born, np.tile([0, period, 5 * period], (2000, 1)), rtol=1e-8)
    assert_mean(found.counts[:, 1, 0], 10 / 0.7)
    assert_variance(found.counts[:, 1, 0], 10 / 0.7)


@both
def test_a_crossing_that_soon_turns_back_is_seen(algorithm):
    """A ball's path is a parabola, so its steps have no error, and are long."""
    ball = {"height": {"rate": "speed"}, "speed": {"initial": 10, "rate": -10}}
    thrown = study(ball, [100], {"N": 0}, {"-> N": 1e-3}, run={"stop": "height > 4.9999"})
    found = simulate(thrown, 20, algorithm)
    np.testing.assert_allclose(found.end_time, 1 - np.sqrt(2e-5), rtol=1e-9)


@both
def test_a_rate_that_the_solver_takes_just_below_zero_is_zero(algorithm):
    filling = study({"P": {"rate": "50 * (1 - P)"}}, [20], {"N": 0}, {"-> N": "100 * (1 - P)"})
    assert_mean(simulate(filling, 500, algorithm).counts[:, 0, 0], 2)
    filling["continuous"]["P"]["rate"] = "50 * (1.01 - P)"
    assert "-> N is negative" in failure(filling, algorithm)


@both
def test_recording_and_other_lanes_change_no_path(algorithm):
    few, many = (
        simulate(gene([7]), 40, algorithm),
        simulate(gene([1, 2.5, 7]), range(38, 39), algorithm),
    )
    assert (few.P[38, 0], few.events[38]) == (many.P[0, -1], many.events[0])


@both
def test_a_snapshot_goes_on_as_if_never_paused(algorithm):
    made, batch = (
        build(gene([3000 if algorithm == "rejection" else 30_000]), algorithm),
        Batch(1, range(20)),
    )
    first, second = made.start(batch), made.start(batch)
    assert not first.advance() and second.restore(first.snapshot())
    while not second.advance():
        pass
    assert (second.result().observables["P"] == made.simulate(batch).observables["P"]).all()


SYSTEMS = {
    "oscillator": ({"x": "y", "y": "2 * (1 - x^2) * y - x"}, [2, 0]),
    "forced": ({"x": "-x / 3 + sin(2 * time)", "y": "x * tanh(y + 1)"}, [0, 0]),
    "deep troughs": ({"x": "x * (4 - y)", "y": "y * (x - 3)"}, [40, 1e-6]),
    "tiny units": ({"x": "-x * y * 1e15", "y": "x - y / 2"}, [1e-15, 0]),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_with_no_reactions_it_agrees_with_scipy(name):
    (rates, start), times = SYSTEMS[name], [1.0, 5.0, 12.0]
    continuous = {v: {"initial": x, "rate": rates[v]} for v, x in zip("xy", start, strict=True)}

    def slopes(time, state):
        scope = {"time": time, "x": state[0], "y": state[1], "sin": np.sin, "tanh": np.tanh}
        return [eval(rate.replace("^", "**"), scope) for rate in rates.values()]

    exact = integrate.solve_ivp(slopes, (0, 12), start, "DOP853", times, rtol=1e-12, atol=1e-40).y
    for ds in (
        ts.run(study(continuous, times)).isel(realisation=0),
        ts.mean_field(study(continuous, times)),
    ):
        if name != "deep troughs" or "events" in ds:  # the mean field has an absolute tolerance
            np.testing.assert_allclose([ds["x"], ds["y"]], exact, rtol=1e-6)


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("1000 * (time % 24 > 6 and time % 24 < 6.001)", 4),
        ("exp(-(time - 50)^2 / 1e-4)", np.sqrt(np.pi) / 100),
        ("clock > 30 and clock < 30.01", 0.01),
        ("dose", 0.5),
    ],
)
def test_a_brief_pulse_is_not_stepped_over(rate, area):
    dose = {"table": {"time": [0, 40, 40.005, 40.01, 100], "value": [0, 0, 100, 0, 0]}}
    pulsed = study({"V": {"rate": rate}, "clock": {"rate": 1}}, [100], inputs={"dose": dose})
    assert ts.run(pulsed)["V"].item() == pytest.approx(area, rel=1e-6)


def test_a_narrow_window_of_a_rate_is_not_stepped_over():
    window = study({"V": {"rate": 1}}, [100], {"N": 0}, {"-> N": "3000 * (V > 50) * (V < 50.001)"})
    assert_mean(simulate(window, 500).counts[:, 0, 0], 3)


@both
@pytest.mark.parametrize(
    ("variable", "message"),
    [
        ({"initial": 1, "rate": "V"}, "the continuous variable V overflows at time 69"),
        ({"initial": 1, "rate": "V^2"}, "the continuous variable V overflows at time"),
        ({"rate": "1e9 * (N - V)"}, "too stiff to follow .* V needs steps of"),
        ({"initial": 1, "rate": "-1 + 0 * sqrt(V)"}, "V has a rate that is not a number at time"),
    ],
)
def test_what_cannot_be_followed_is_named(algorithm, variable, message):
    lost = study({"W": {"rate": 1}, "V": variable}, [1000], {"N": 1}, {"-> N": 1e-3})
    with pytest.raises(AssertionError, match=message):
        simulate(lost, 1, algorithm)


def test_resting_on_a_jump_is_refused():
    assert "too stiff" in failure(study({"V": {"initial": 1, "rate": "if(V > 0, -1, 1)"}}, [10]))


@both
def test_delays_varied_parameters_and_timed_events(algorithm):
    model = study(
        {"V": {"initial": "uniform(1, 3)", "rate": "-g * V"}},
        [4],
        {"N": 0},
        [{"equation": "-> N", "rate": "5 * V", "delay": 1}],
        vary={"g": "1 + binomial(1, 0.5)"},
        events=[{"at": 2, "set": {"V": "V + 4"}}],
    )
    g = np.array([1, 2])
    exact = 5 * (2 * -np.expm1(-3 * g) + 4 * -np.expm1(-g)) / g
    assert_mean(simulate(model, 4000, algorithm).counts[:, 0, 0], exact.mean())


@pytest.mark.parametrize("run", [{}, {"method": "tau"}, {"theta": 5}])
def test_a_variable_that_reads_no_count_drives_a_lattice(run):
    model = cell([2], lattice={"shape": [3]}, run=run, events=[{"when": "V > 2", "set": {"V": 1}}])
    model |= {"species": {"N": {"diffusion": 1}}, "reactions": {"-> N": "2000 * V * ix"}}
    area = (2 + np.expm1(0.7 * 2 - 2 * np.log(2))) / 0.7
    ds = ts.run(ts.load(model, {"run.realisations": 30, "run.seed": 1}))
    assert_mean(ds.counts.sum("x").values.ravel(), 6000 * area)
    solved = ts.mean_field(model)
    assert solved.counts.sum() == pytest.approx(6000 * area)
    assert solved["V"].item() == pytest.approx(ds["V"][0].item())


@pytest.mark.parametrize("rate", ["G - P", "G - P + 0 * time"], ids=["lanes", "general"])
@pytest.mark.long
def test_a_rare_level_and_a_likelihood(rate):
    model = gene([6], run={"realisations": 24, "seed": 1})
    model["continuous"]["P"]["rate"] = rate
    plain = ts.run(
        ts.load(model, {"run.realisations": 10_000, "record.first_time.high": "P > 0.85"})
    )
    rare = ts.analysis.rare_probability(
        ts.run(ts.load(model, {"rare.target": "P > 0.85", "run.realisations": 32}))
    )
    assert_mean(np.isfinite(plain.high.values), rare.value.item(), rare.standard_error.item())
    data = {
        "table": {"time": [3, 6, 12], "y": [None, None, 0.7]},
        "observe": {"y": "normal(P, 0.1)"},
    }
    model["run"].pop("times")
    ds = ts.run(model | {"data": data | {"particles": 100}})
    exact = stats.beta(2, 3).expect(lambda p: stats.norm.pdf(0.7, p, 0.1))
    assert_mean(np.exp(ds.log_likelihood.values), exact)
    assert_mean(ds["P"].sel(time=3).values, ts.mean_field(gene([3]))["P"].item())


def test_a_model_without_species_is_stored_drawn_exported_and_written(tmp_path):
    model = study(
        {"x": {"initial": "a", "rate": "-x"}}, [0, 1], parameters={"a": 1}, sweep={"a": [1, 2]}
    )
    loaded = ts.load(model, {"run.seed": 1})
    assert ts.load(loaded.to_toml()) == loaded
    assert "1 continuous variable (x)" in repr(loaded)
    ds = ts.run(loaded, tmp_path / "a.zarr")
    assert_same(ds, ts.run(loaded))
    assert "x.png" in [path.name for path in ts.analysis.plot_dataset(ds, tmp_path / "figures")]
    ts.analysis.export_csv(ds, tmp_path / "tables")
    ts.analysis.export_netcdf(ds, tmp_path / "a.nc")
    assert (tmp_path / "tables" / "x.csv").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lattice.shape": [3]}, "continuous.P: reads the count of G"),
        ({"run.method": "tau"}, r'\[continuous\] cannot be combined with method = "tau"'),
        ({"run.theta": 10}, "a finite theta"),
        ({"run.stop": "P == 0.5"}, "test it with <= or >="),
        ({"continuous.G.rate": 1}, "already the name of a species"),
        ({"continuous.P.initial": "G"}, "cannot read the species"),
        ({"species.G": "P"}, "cannot read the continuous variable 'P'"),
        ({"continuous.events.rate": 1}, "clashes"),
        ({"record.time_average.of": "P"}, "is a continuous variable"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(ts.StudyError, match=message):
        ts.load(gene(), changes)


@both
def test_rounding_in_a_conserved_total_does_not_stall_it(algorithm):
    chain = {"A": {"initial": 35.3837, "rate": "-A"}, "B": {"initial": 4.6163, "rate": "A - C"}}
    chain |= {"C": {"rate": "(40 - A - B - D) - C"}, "D": {"rate": "C"}}
    found = simulate(study(chain, [3], {"N": 0}, {"-> N": 1}), 1, algorithm)
    assert found.A.item() == pytest.approx(35.3837 * np.exp(-3)) and abs(found.C.item()) < 1e-12
