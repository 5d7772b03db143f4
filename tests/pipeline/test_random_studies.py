"""Lazy runs and runs to a precision, on random studies of every kind."""

import random

import pytest
import xarray as xr
from support import random_studies
from support.runs import assert_same

import thetasweep as ts
from thetasweep.kernels import simulator
from thetasweep.pipeline.store.backend import Folder
from thetasweep.pipeline.store.status import read_status

pytestmark = pytest.mark.filterwarnings("ignore::thetasweep.StudyWarning")
SEEDS = [seed if seed < 2 else pytest.param(seed, marks=pytest.mark.long) for seed in range(36)]


def drawn(seed):
    kinds = [random_studies.mixed_study, random_studies.experiment_study]
    if seed % 3 < 2:
        study = kinds[seed % 3](seed, seed % 2 == 0)
    else:
        study = random_studies.spatial_study(seed, random_studies.SPACES[seed // 3 % 4])
    return ts.load(study, {"run.seed": seed, "run.realisations": 37, "sweep.theta": [3, "inf"]})


@pytest.mark.parametrize("seed", SEEDS)
def test_a_lazy_run_has_the_bits_of_an_eager_one(seed):
    assert_same(ts.run(drawn(seed)), ts.run(drawn(seed), lazy=True))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_run_to_a_precision_has_the_first_realisations_of_a_plain_one(seed, out, monkeypatch):
    study, pick = drawn(seed), random.Random(seed)
    precision = {
        "observable": pick.choice([*study.model.species_names, "events", "end_time"]),
        "statistic": pick.choice(["mean", "mean", "sd", "q0.75"]),
        "relative": pick.choice([0.05, 0.1]),
    }
    precise = ts.load(study, {"run.precision": precision, "run.realisations": 300})
    ds = ts.run(precise)
    for point, size in enumerate(ds.sample_size.values):
        changes = {"run.realisations": int(size), "record.species": list(ds.species.values)}
        plain = ts.run(ts.load(study, changes)).isel(theta=point).drop_vars("cpu_time")
        own = ds.isel(theta=point, realisation=slice(size))[list(plain.data_vars)]
        xr.testing.assert_equal(own, plain)
    monkeypatch.setattr(Folder, "concurrency", 4)  # as a bucket has
    monkeypatch.setattr(simulator, "BUDGET", 20_000)
    assert_same(ds, ts.run(precise, out, checkpoint=0.01))
    assert read_status(out, verify=True).is_finished
