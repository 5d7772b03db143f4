"""No shape of space breaks a kernel. `make test-long` runs these with bounds checked."""

import numpy as np
import pytest
from scipy import stats
from support.kernel import build, run_batch, simulate
from support.random_studies import METHODS, odd_study
from support.spatial_studies import study_of

import thetasweep as ts

pytestmark = [
    pytest.mark.filterwarnings("ignore::thetasweep.StudyWarning"),
    pytest.mark.usefixtures("linked"),  # or a routine that one study lacks comes from another
]

RUNS = 40
# Beside the plan that an algorithm would choose, each of these is forced on it.
FORCED = {
    "rejection": ("list", "tree", "lookup", "active"),
    "leaping": ("leaping",),
    "splitting": ("splitting",),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "tables",
    [
        {"lattice": {"shape": [3]}, "regions": {"cell": "x < 0.5", "home": {"surface": "cell"}}},
        {"graph": {"nodes": ["a", "b", "c"], "edges": []}, "regions": {"home": [1, 0, 0]}},
    ],
    ids=["the end of a line", "a graph with no edges"],
)
def test_nothing_moves_where_there_is_no_edge(tables, method):
    species = {"P": {"initial": 1, "diffusion": 1}}
    species["M"] = {"initial": 2, "region": "home", "diffusion": 1}
    counts = simulate(study_of(species, run={"times": [1]} | METHODS[method], **tables), 20).counts
    assert (counts[:, 0, 1] == [2, 0, 0]).all()
    assert (counts[:, 0, 0].sum(axis=1) == 3).all()


def cases():
    for seed in range(30):
        for axes in range(4):
            for method in METHODS:
                is_quick = seed == 0 and method in ("ssa", "drop")
                yield pytest.param(seed, axes, method, marks=[] if is_quick else pytest.mark.long)


@pytest.mark.parametrize(("seed", "axes", "method"), list(cases()))
def test_particles_that_only_move_are_kept_and_follow_the_mean_field(seed, axes, method):
    document = odd_study(seed, axes, method)
    model = ts.load(document).model
    alone = {"species.A": {}, "species.B": {}, "reactions": [], "record": {"species": ["T"]}}
    means = RUNS * ts.mean_field(ts.load(document, alone)).counts.values.reshape(3, -1) + 1e-9
    for algorithm in (None, *FORCED[build(document).algorithm.name]):
        result = run_batch(document, RUNS, algorithm)
        assert not result.failures
        (counts,) = result.variables["counts"]
        for index, name in enumerate(model.species_names):
            assert not counts[:, :, index][..., ~model.sites_of(name)].any()
        tracer = counts[:, :, -1].reshape(RUNS, 3, -1)
        assert (np.ptp(tracer.sum(axis=2), axis=1) == 0).all()
        # Independent walkers vary less than a Poisson count does. The leaps here are coarse.
        slack = 1.1 if method == "tau" else 1
        assert (tracer.sum(axis=0) >= stats.poisson.ppf(1e-9, means / slack)).all()
        assert (tracer.sum(axis=0) <= stats.poisson.isf(1e-9, means * slack)).all()
