"""What likelihoods, slopes and continuous variables cost, against plainer ways to the same end."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import specialist_models as models
from timing import median_seconds, time_run

import thetasweep as ts

HEADS = ("what", "against", "ratio")
STEP = 0.05
WALL = {
    "parameters": {"k": 5, "D": 1},
    "lattice": {"shape": [20]},
    "species": {"A": {"diffusion": "D"}},
    "reactions": {"-> A": "k * (ix == 0)", "A ->": 0.1},
    "observables": {"far": "sum(A * (ix > 4))"},
    "run": {"times": [30], "realisations": 2000, "seed": 1},
}
GENE = {
    "parameters": {"k": 10, "b": 5, "d": 0.2},
    "species": {"M": 0, "P": 0},
    "reactions": {"-> M": "k", "M ->": 1, "M -> M + P": "b", "P ->": "d"},
    "observables": {"protein": "P"},
    "run": {"times": [20], "realisations": 20_000, "seed": 1},
}


def _saving(document: dict[str, Any], observable: str, parameter: str) -> float:
    """The time that independent runs take for the same error, over that of coupled ones."""
    options, value = {"workers": 1, "progress": False}, document["parameters"][parameter]
    apart = ts.load(document, {f"sweep.{parameter}": value * np.exp([-STEP / 2, STEP / 2])})

    def slope() -> Any:
        return ts.sensitivity(document, observable, [parameter], step=STEP, **options)

    values = ts.run(apart, **options)[observable].isel(time=-1)
    variance = float(values.var("realisation").sum()) / values.realisation.size / STEP**2
    error = slope().standard_error.item()
    coupled, independent = median_seconds(slope, lambda: ts.run(apart, **options))
    return independent * variance / (coupled * error**2)


def rows() -> Iterator[tuple[object, ...]]:
    for label, document, observable in (("gene", GENE, "protein"), ("lattice", WALL, "far")):
        for name in document["parameters"]:
            saving = _saving(document, observable, name)
            yield (
                f"a slope in `{name}`, {label}",
                "independent runs",
                f"**{saving:.0f}** times less",
            )
    study = ts.load(models.filtered_epidemic(1000))
    many, likelihood = ts.load(study, {"run.realisations": 8}), ts.likelihood(study)
    likelihood({"beta": 0.3})
    ratios = []
    for _ in range(15):
        filters = float(ts.run(many, workers=1, progress=False).cpu_time)
        calls = median_seconds(lambda: [likelihood({"beta": 0.3}) for _ in range(8)], repeats=1)
        ratios.append(calls[0] / filters)
    yield "a call of `ts.likelihood`", "its filter", f"**{np.median(ratios):.2f}** times the cost"
    studies = [ts.load(models.growing_gene(g), {"run.realisations": 16_000}) for g in (0.02, 0)]
    growing, constant = np.median([[time_run(s, 1).ns for s in studies] for _ in range(5)], axis=0)
    ratio = f"**{growing / constant:.1f}** times the cost"
    yield f"an event in a growing volume, {growing:.1f} ns", "a constant volume", ratio
