"""Small studies for the pipeline's tests, and ways to compare their results."""

import xarray as xr

import thetasweep as ts

# Every study here has one of two models, so that few are compiled.
POPULATION = {
    "title": "Population",
    "parameters": {"birth": 5, "crowding": 1, "limit": 1e6},
    "species": {"N": {"initial": 20}},
    "reactions": [
        {"equation": "N -> 2 N", "rate": "birth"},
        {"equation": "2 N -> N", "rate": "crowding"},
        # Negative, and so a failure, once N is over the limit.
        {"equation": "-> N", "propensity": "(limit - N) * 1e-9"},
    ],
    "run": {"times": [0, 0.5, 1], "realisations": 40, "seed": 7, "noise": "drop"},
    "sweep": {"theta": [0, "inf"], "birth": [4, 6]},
    "record": {"counts": True, "totals": True, "moments": True, "histogram": {"max": 25}},
}

# It records a variable of every kind.
EVERYTHING = {
    "title": "Everything",
    "parameters": {"decay": 0.5, "spread": 1},
    "vary": {"supply": "uniform(1, 2)"},
    "lattice": {"shape": [4, 2], "spacing": 0.1, "mask": "ix + iy < 4"},
    "species": {"A": {"initial": 3, "diffusion": "0.01 * spread"}, "B": {}},
    "reactions": [
        {"equation": "-> A", "rate": "supply"},
        {"equation": "A -> B", "rate": "decay"},
    ],
    "observables": {"both": "A + B", "mass": "sum(A + B)"},
    "derived": {"half": "A / 2"},
    "run": {
        "times": [0, 1, 2],
        "realisations": 3,
        "seed": 11,
        "noise": "drop",
        "stop": {"crowded": {"when": "B >= 6"}},
    },
    "sweep": {"theta": [2, "inf"], "sample": {"decay": [0.5, 1.0], "spread": [1.0, 3.0]}},
    "record": {
        "counts": {"realisations": 2},
        "totals": True,
        "moments": True,
        "histogram": {"max": 5, "times": [2]},
        "first_passage": {"species": "B", "levels": [1, 9]},
        "wave_speed": {"species": "A", "behind": 3},
        "first_time": {"mixed": "B > A"},
        "time_average": {"of": ["A"]},
        "occupancy": {"of": ["A"], "max": 6},
    },
}


def population(**changes):
    """`run__seed=3` changes `run.seed`."""
    return ts.load(POPULATION, {key.replace("__", "."): v for key, v in changes.items()})


def last_total(counts):
    return counts.isel(time=-1).sum(set(counts.dims) - {"realisation", "time"})


def assert_same(first, second):
    """Equal bit for bit once their labels are aligned, apart from CPU times and provenance."""
    first, second = (ds.drop_vars("cpu_time").compute(scheduler="sync") for ds in (first, second))
    assert dict(first.sizes) == dict(second.sizes)
    swept = {dim: first[dim].values for dim in first["done"].dims[:-1]}
    xr.testing.assert_equal(first, second.sel(swept))
    for name, array in first.data_vars.items():
        assert array.dtype == second[name].dtype or name == "end_reason"


def files(path):
    """The bytes of every file under a folder."""
    return {str(f.relative_to(path)): f.read_bytes() for f in path.rglob("*") if f.is_file()}
