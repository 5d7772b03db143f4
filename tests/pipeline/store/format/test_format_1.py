"""A store written by the first release. Every later release must open it: never replace it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support.runs import last_total

import thetasweep as ts
from thetasweep.pipeline.store.status import read_status
from thetasweep.pipeline.store.writing import streams

VARIABLES = """counts totals first_passage wave_speed time_average occupancy derived events end_time
end_reason both mass mixed last supply count_mean count_variance histogram sample_size cpu_time
done"""


@pytest.fixture
def old(out):
    shutil.unpack_archive(Path(__file__).parents[1] / "format-1.zarr.zip", out)
    return out


def check_moments(ds):
    assert np.allclose(ds.count_mean.sum(["x", "y"]), ds.totals.mean("realisation"))
    assert (ds.histogram.sum("copies") == ds.sizes["realisation"]).all()


def test_it_opens_with_the_values_that_were_written(old):
    ds = ts.open(old).compute()
    assert ds.attrs["format_version"] == 1
    assert set(ds.data_vars) == set(VARIABLES.split())
    assert ds.events.values.tolist() == [
        [[51, 53, 65], [76, 111, 66]],
        [[128, 85, 152], [215, 189, 170]],
    ]
    assert ds.supply[0, 0, 0] == 1.4016793069432758
    assert ((ds.end_reason == "crowded") == (ds.end_time < 2)).all()
    assert list(ds.theta) == [2, np.inf]
    assert np.array_equal(ds.mass, ds.totals.sum("species"))
    check_moments(ds)
    assert read_status(old).is_finished


def test_its_study_and_ledgers_are_enough_to_extend_it(old, monkeypatch):
    before = ts.open(old).compute()
    # The format is on trial here, so let it grow though its wave_speed has been corrected.
    monkeypatch.delitem(streams.VERSIONS[3].corrected, "wave_speed")
    samples = {name: before[name].values for name in ("decay", "spread")}
    larger = ["run.realisations=5", "run.noise=drop"]
    study = ts.load(json.loads(before.attrs["study"]), larger, samples=samples)
    after = ts.run(study, old, reduce={"last": last_total}).compute()
    xr.testing.assert_equal(after.totals.isel(realisation=slice(3)), before.totals)
    check_moments(after)
    with pytest.raises(ts.StudyError, match="has other code"):  # it knows the function now
        ts.run(study, old, reduce={"last": lambda counts: last_total(counts).clip(max=10**6)})
