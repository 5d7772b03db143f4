"""The master equation against sampling, and against SciPy on a box of states chosen by hand."""

import tracemalloc
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply
from timing import median_seconds, warm_up, workload

import thetasweep as ts

HEADS = ("workload", "ours", "against", "its cost", "ratio")


def _telegraph() -> tuple[str, ...]:
    """Both load a new value each time. The samples come within 1% in total variation."""
    gene, values = workload("telegraph"), iter(np.linspace(150, 150.1, 1000))
    exact = ts.master_equation(gene, steady=True).probability.sel(species="M").values
    size = round((np.sqrt(exact * (1 - exact) / (2 * np.pi)).sum() / 0.01) ** 2)

    def changed() -> ts.Study:
        return ts.load(gene, {"parameters.made": next(values), "run.realisations": size})

    def sample() -> np.ndarray:
        counts = ts.run(changed(), workers=1, progress=False).counts.sel(species="M")
        return np.bincount(counts.values.ravel(), minlength=len(exact)) / size

    warm_up(gene)
    distance = abs(sample()[: len(exact)] - exact).sum() / 2
    [ours] = median_seconds(lambda: ts.master_equation(changed(), steady=True), repeats=101)
    [theirs] = median_seconds(sample)
    against = f"{size:,} samples, off by {distance:.1%}"
    cells = (
        f"{1e3 * ours:.1f} ms",
        against,
        f"{theirs:.2f} s",
        f"**{theirs / ours:.0f}** times faster",
    )
    return "`telegraph`, steady", *cells


def _on_a_box(study: ts.Study, shape: tuple[int, int]) -> np.ndarray:
    made, translated, decay = (float(str(p)) for p in study.model.parameters.values())
    m, p = (count.ravel() for count in np.indices(shape))
    rates = {shape[1]: made + 0 * m, -shape[1]: 1.0 * m, 1: translated * m, -1: decay * p}
    diagonals = [-sum(rates.values())]
    rates[1] = rates[1] * (p < shape[1] - 1)
    offsets = [0, *(-step for step in rates)]
    matrix = sparse.dia_array(([*diagonals, *rates.values()], offsets), shape=(len(m),) * 2)
    first, *_, last = times = study.run.times
    found = expm_multiply(matrix.tocsr(), 1.0 * (m + p == 0), first, last, len(times))
    return found.reshape(-1, *shape)


def _two_stage() -> tuple[str, ...]:
    """Both lose under 1e-8. A box of 38 by 1,100 loses more."""
    gene, box = workload("two-stage"), (42, 1200)
    joint = ts.master_equation(gene, joint=["M", "P"]).joint_probability
    joint = joint.reindex(copies_M=range(box[0]), copies_P=range(box[1]), fill_value=0)
    assert abs(joint - _on_a_box(gene, box)).sum(["copies_M", "copies_P"]).max() < 2e-8
    ours, theirs = median_seconds(lambda: ts.master_equation(gene), lambda: _on_a_box(gene, box))
    against = f"`expm_multiply` on {box[0]} × {box[1]:,} states"
    cells = f"{ours:.2f} s", against, f"{theirs:.2f} s", f"**{theirs / ours:.1f}** times faster"
    return "`two-stage`, at 10 times", *cells


def _peak(copies: int) -> float:
    """In MB, from a start that is spread over `copies` squared states."""
    start = dict.fromkeys("AB", f"floor(uniform(0, {copies}))")
    study = {"species": start, "reactions": {"A -> B": 1, "A ->": 1, "B ->": 1}}
    tracemalloc.start()
    ts.master_equation(study | {"run": {"times": [0.01, 0.02]}})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def rows() -> Iterator[tuple[str, ...]]:
    yield _telegraph()
    yield _two_stage()
    small, large = _peak(316), _peak(1000)
    cells = f"{large:.0f} MB", "100,000 states", f"{small:.0f} MB"
    yield "1,000,000 states", *cells, f"**{large / small:.1f}** times the memory"
