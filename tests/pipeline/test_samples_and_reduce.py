import numpy as np
import pandas as pd
import pytest
from support.runs import assert_same, last_total, population

import thetasweep as ts


def sampled(**changes):
    return population(**{"sweep": {"theta": ["inf"]}, "run__realisations": 2, **changes})


def table(rows):
    return pd.DataFrame({"birth": 1 + np.arange(rows) % 7})


def test_each_row_runs_with_its_own_values_and_its_own_stream():
    births = np.tile([0.0, 40.0], 200)
    ds = ts.run(sampled(), samples=pd.DataFrame({"birth": births})).isel(theta=0, species=0)
    assert np.array_equal(ds.birth, births)
    last = ds.counts.isel(time=-1)
    assert last[births == 0].max() <= 20  # without births it can only fall
    # Near 40 it is Poisson, which repeated rows would not be if they shared a stream.
    assert abs(last[births == 40].mean() - 40) < 4 * np.sqrt(40 / 400)
    assert abs(last[births == 40].var() / 40 - 1) < 4 * np.sqrt(2 / 400)
    assert np.allclose(ds.count_mean, ds.counts.mean("realisation"))


@pytest.mark.parametrize("realisations", [1, 3, pytest.param(40, marks=pytest.mark.long)])
def test_a_table_grows_by_rows_and_a_shorter_one_is_a_subset(out, finely_cut, realisations):
    study = sampled(run__realisations=realisations)
    short = ts.run(study, out, samples=table(5)).compute()
    assert_same(ts.run(study, samples=table(37)), ts.run(study, out, samples=table(37)))
    assert_same(short, ts.run(study, out, samples=table(5)))


def test_the_sample_axis_may_come_before_another(out, finely_cut):
    first = population(sweep={"sample": table(20), "theta": [0, 5]}, run__realisations=3)
    last = population(sweep={"theta": [0, 5], "sample": table(20)}, run__realisations=3)
    expected = ts.run(last).transpose("sample", ...)
    assert_same(expected, ts.run(first))
    assert_same(expected, ts.run(first, out))


def test_a_changed_row_is_refused(out):
    ts.run(sampled(), out, samples={"birth": [1, 2, 3]})
    with pytest.raises(ts.StudyError, match=r"birth in sample 1 is 2\.0 in the store, and 9"):
        ts.run(sampled(), out, samples={"birth": [1, 9, 3, 4]})


REDUCERS = {
    "last": last_total,
    "scaled": lambda counts: counts.sel(species="N") / counts.birth,
    "high": lambda counts: counts.isel(time=[1, 2], species=0) > 4,
    "plain": lambda counts: counts.values.max(axis=(1, 2)),
}


@pytest.mark.parametrize("samples", [None, table(21)], ids=["grid", "samples"])
def test_reduce_gives_what_the_function_gives_on_the_whole_counts(samples, finely_cut):
    ds = ts.run(population() if samples is None else sampled(), samples=samples, reduce=REDUCERS)
    counts = ds.counts.sel(species="N")
    assert np.array_equal(ds["last"], counts.isel(time=-1))
    assert np.array_equal(ds.scaled, counts / ds.birth)
    assert np.array_equal(ds.high, counts.isel(time=[1, 2]) > 4)
    assert np.array_equal(ds.plain, counts.max("time"))
    assert ds.scaled.dims[-1] == "time"
    assert list(ds.high_time) == [0.5, 1]


def test_reduce_replaces_the_default_counts_but_not_a_few_kept_ones():
    whole = ts.run(population())
    assert "counts" not in ts.run(population(record={}), reduce={"last": last_total})
    few = ts.run(population(record={"counts": {"realisations": 3}}), reduce={"last": last_total})
    assert np.array_equal(few.counts, whole.counts.isel(realisation=slice(3)))
    assert np.array_equal(few["last"], whole.totals.isel(time=-1, species=0))


def test_reduce_extends_and_a_changed_function_is_refused(out, finely_cut):
    ts.run(sampled(), out, samples=table(9), reduce=REDUCERS)
    larger = ts.load(sampled(run__realisations=5), samples=table(30))
    assert_same(ts.run(larger, reduce=REDUCERS), ts.run(larger, out, reduce=REDUCERS))
    with pytest.raises(ts.StudyError, match=r"reduce\['last'\] now gives other results"):
        ts.run(larger, out, reduce={**REDUCERS, "last": lambda counts: last_total(counts) + 1})
    with pytest.raises(ts.StudyError, match=r"reduce is .* in the store, and absent here"):
        ts.run(larger, out)


@pytest.mark.parametrize(
    ("reduce", "message"),
    [
        ({"a": lambda counts: counts.mean("realisation")}, "keeps the dimension"),
        ({"a": lambda counts: counts - counts.mean("realisation")}, "depend on the batches"),
        ({"a": lambda counts: counts.sel(species="M")}, "raised KeyError"),
        ({"a": lambda counts: counts.astype(str)}, "real numbers"),
        ({"Events": last_total}, "clashes"),
        ({"birth": last_total}, "is a swept parameter"),
        ({"../a": last_total}, "cannot name"),
        (last_total, "map names to functions"),
    ],
)
def test_a_bad_reducer_is_refused_before_a_store_is_made(out, reduce, message):
    with pytest.raises(ts.StudyError, match=message):
        ts.run(population(), out, reduce=reduce)
    assert not out.exists()


def test_a_reducer_whose_type_changes_is_never_truncated():
    def changing(counts):
        return last_total(counts) / 2 if counts.birth == 6 else last_total(counts)

    with pytest.raises(ts.RunError, match="and now float64"):
        ts.run(population(), reduce={"a": changing})
