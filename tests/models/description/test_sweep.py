import copy
import pickle

import numpy as np
import pytest

import thetasweep as ts

SWEPT = {
    "parameters": {"a": 1, "b": 1, "theta": 1},
    "species": {"A": 1},
    "reactions": [{"equation": "A ->", "rate": "a * b * theta"}],
    "run": {"times": 1},
    "sweep": {"theta": [2, 5], "sample": {"a": [1, 2, 3], "parameters.theta": [4, 5, 6]}, "b": 7},
}


def test_a_sweep_gives_each_keys_value_at_its_points():
    sweep = ts.load(SWEPT).sweep
    assert sweep.shape == (2, 3, 1)
    assert sweep.parameters == {"a", "b", "theta"}
    assert sweep.point((1, 2, 0)) == {"theta": 5, "a": 3, "parameters.theta": 6, "b": 7}
    points = {key: list(values) for key, values in sweep.points((0, 0), np.array([0, 2])).items()}
    assert points == {"theta": [2, 2], "a": [1, 3], "parameters.theta": [4, 6], "b": [7, 7]}


def test_a_sweep_is_a_frozen_dict():
    study = ts.load(SWEPT)
    assert study.sweep == {
        "theta": (2, 5),
        "sample": ts.Samples(SWEPT["sweep"]["sample"]),
        "b": (7,),
    }
    for same in (pickle.loads(pickle.dumps(study)), copy.deepcopy(study)):
        assert (same, hash(same), same.sweep.shape) == (study, hash(study), (2, 3, 1))
    with pytest.raises(TypeError, match="cannot be changed"):
        study.sweep["b"] = (1,)
