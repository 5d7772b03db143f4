"""`wave_speed` is the speed of one front, or NaN."""

import numpy as np
import pytest
from support.front import Front
from support.kernel import simulate
from support.plain import Realisation
from support.theory import assert_mean

import thetasweep as ts

# Of `fisher` at a capacity of 10, from t = 30 to 75, by a simulator that shares no code with ours.
SPEED, ERROR = 1.4586, 0.0047
LINE = {
    "lattice": {"shape": [200]},
    "species": {"N": {"initial": "10 * (x < 20)", "diffusion": 1}},
    "reactions": {"N <-> 2 N": [1, 0.1]},
    "run": {"times": {"start": 0, "stop": 75, "step": 15}},
    "record": {"counts": True, "wave_speed": {"species": "N", "behind": 10}},
}
RING = {"lattice.boundary": "periodic"}


def measured(changes, runs):
    """The kernel's speeds, which must be those that the plain rule finds in its counts."""
    study = ts.load(LINE, changes)
    result, lattice = simulate(study, runs), study.model.lattice
    sites = study.model.sites_of("N")
    free = sites.copy()
    for hold in study.model.species[0].hold:
        free &= ~study.model.space.sites(hold.where)
    for counts, speeds in zip(result.counts[:, :, 0], result.wave_speed, strict=True):
        front = Front(sites, free, lattice.boundary[0] == "periodic")
        advances = [front.advance(now, study.record.wave_speed.behind.value) for now in counts]
        expected = lattice.spacing * np.array(advances[1:]) / np.diff(study.run.times)
        np.testing.assert_allclose(speeds, expected, atol=1e-9)
    return result.wave_speed


@pytest.mark.parametrize(
    "changes",
    [
        {"species.N.initial": "10 * (x >= 180)"},
        {"lattice.shape": [360], **RING},
        {"lattice.shape": [360], "species.N.initial": "10 * (170 < x < 190)"},
        {"lattice.shape": [320], "species.N.initial": "10 * (x < 20 or 130 < x < 150)"},
        {"lattice.shape": [200, 2], "species.N.region": "iy == 0"},
        {"lattice.shape": [200, 2], "lattice.mask": "iy == 0"},
        {"species.N.hold": {"where": "ix == 0 or ix == 199", "count": 0}},
        {"lattice.spacing": 2, "species.N.diffusion": 4},
    ],
    ids=["down x", "ring", "middle", "merging behind", "region", "mask", "sinks", "spacing"],
)
def test_it_is_the_speed_of_one_front(changes):
    speeds = measured(changes, 24)[:, 2:] / changes.get("lattice.spacing", 1)
    assert_mean(speeds.mean(axis=1), SPEED, ERROR)


def test_a_front_that_events_move_has_their_speed_in_the_plain_simulator_too():
    moved = {"at": {"step": 1}, "set": {"N": "10 * (x < 20 + 3 * time)"}}
    study = ts.load(LINE, {"reactions": [], "species.N.diffusion": 0, "events": [moved]})
    plain = Realisation(study, np.random.default_rng(1)).run()["wave_speed"]
    for speeds in (plain, simulate(study, 1).wave_speed[0]):
        np.testing.assert_equal(speeds, [3, 3, 3, np.nan, np.nan])


def test_a_channel_that_widens_does_not_speed_a_front_up():
    """The cross-section doubles at x = 60. A front's speed depends only on the part it is in."""
    wide = {"lattice.shape": [200, 2]}
    speeds = measured(wide | {"lattice.mask": "x > 60 or y < 1"}, 24) - measured(wide, 24)
    assert_mean(speeds[:, 3:].mean(axis=1), 0)


def test_a_front_that_retreats_has_a_negative_speed():
    carried = {"reactions": [], "species.N": {"initial": "10 * (x < 150)", "drift": -1}}
    carried["species.N"]["hold"] = {"where": "ix == 0", "count": 10}
    assert_mean(measured(carried, 20).mean(axis=1), -1)


@pytest.mark.parametrize(
    "changes",
    [
        {"lattice.shape": [100]},
        {"species.N.hold": {"where": "ix == 100", "count": 0}},
        {"lattice.mask": "ix != 100"},
        {"lattice.shape": [180], **RING},
    ],
    ids=["end", "sink", "wall", "another front"],
)
def test_it_is_right_until_the_front_meets_something_and_then_nan(changes):
    speeds = measured(changes | {"run.times": list(range(0, 91, 5))}, 30)
    assert not np.isnan(speeds[:, :7]).any()
    assert np.isnan(speeds[:, -2:]).all()
    assert (np.diff(np.isnan(speeds) * 1) >= 0).all()
    last = speeds[np.arange(30), np.isnan(speeds).argmax(axis=1) - 1]
    assert_mean(last, SPEED, ERROR)


@pytest.mark.parametrize(
    "changes",
    [
        {"species.N.initial": 1},
        {"lattice.shape": [5, 40], "species.N.initial": "10 * (y < 5)"},
        {"lattice.shape": [24, 24], "species.N.initial": "10 * (x + y < 3)"},
        {"species.N.initial": "10 * (x < 20) + 1"},
        {"record.wave_speed.behind": 4},
    ],
    ids=["growth everywhere", "a front along y", "a disc", "no empty space", "a wrong level"],
)
def test_growth_without_a_front_along_x_has_no_speed(changes):
    assert np.isnan(measured(changes | {"run.times": [0, 3, 6, 9, 12]}, 4)).all()


@pytest.mark.parametrize("theta", [0, 5, "inf"])
@pytest.mark.parametrize("capacity", [2, 3, 10])
def test_noise_does_not_hide_the_bundled_front(capacity, theta):
    study = ts.load("fisher", {"parameters.capacity": capacity, "run.theta": theta})
    assert not np.isnan(simulate(study, 60).wave_speed).any()


def test_recording_it_changes_no_path():
    without = ts.load(LINE, {"record.wave_speed": None})
    assert np.array_equal(simulate(LINE, 3).counts, simulate(without, 3).counts)
