import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import thetasweep as ts
from thetasweep.kernels.lowering.neighbours import neighbourhoods

AXES = st.tuples(st.integers(1, 5), st.just("closed")) | st.tuples(
    st.integers(3, 5), st.just("periodic")
)


def test_edges_go_round_a_periodic_axis_and_stop_at_walls():
    ring = ts.Lattice([4], boundary="periodic", mask="ix != 1")
    assert ring.links().ends.T.tolist() == [[0, 1], [1, 2], [2, 3], [3, 0]]
    assert ts.Model(["A"], lattice=ring).links.ends.T.tolist() == [[2, 3], [3, 0]]
    assert ts.Model(["A"]).links.ends.shape == (2, 0)


@settings(derandomize=True, deadline=None)
@given(st.lists(AXES, min_size=1, max_size=3), st.integers(0, 1000))
def test_the_kernels_table_of_neighbours_holds_each_edge_both_ways(axes, seed):
    shape, boundary = zip(*axes, strict=True)
    mask = np.random.default_rng(seed).random(shape) < 0.8
    mask.flat[0] = True
    model = ts.Model(["A"], lattice=ts.Lattice(shape, boundary=boundary, mask=mask))
    kinds, offsets = neighbourhoods(model)
    hops = [
        [site, site + step] for site, kind in enumerate(kinds) for step in offsets[kind] if step
    ]
    edges = model.links.ends
    assert sorted(hops) == sorted(np.hstack([edges, edges[::-1]]).T.tolist())
