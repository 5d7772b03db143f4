"""thetasweep beside the tools that are made for one kind of model, on their own ground."""

import functools
import json
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import specialist_models as models
import xarray as xr
from against_peers import run_peer
from timing import median_seconds
from yardstick_networks import queued_outbreak

import thetasweep as ts

HEADS = ("workload", "our runs", "ms a run", "peer", "its ms", "ratio", "z of the means")
NODES = 100_000
R_PACKAGES = ("SimInf", "pomp")


class Case(NamedTuple):
    label: str
    document: Callable[[], models.Document]
    runs: int
    quantity: Callable[[xr.Dataset], Any]  # by realisation: what the peer reports
    peer: str
    settings: dict[str, Any]


def _last(dataset: xr.Dataset, species: str) -> xr.DataArray:
    """The final total of each species whose name begins so."""
    counts = dataset.get("totals", dataset.get("counts")).isel(time=-1)
    counts = counts.sel(species=counts.species.str.startswith(species))
    return counts.sum([dimension for dimension in counts.dims if dimension != "realisation"])


def _phosphorylated(dataset: xr.Dataset) -> xr.DataArray:
    return dataset.counts.isel(time=-1).dot(dataset.species.str.count("p"))


def _spread(dataset: xr.Dataset) -> xr.DataArray:
    return dataset.counts.sum(["time", "species", "y", "z"]).dot((dataset.x - dataset.x[32]) ** 2)


def cases() -> Iterator[Case]:
    recovered, protein = (functools.partial(_last, species=name) for name in "Rp")
    for label, runs, peer, settings in (
        ("minor outbreaks", 20_000, "eon", {"runs": 4000, "beta": 0.09, "seeds": 1}),
        ("a large outbreak", 64, "eon", {"runs": 3, "beta": 0.3, "seeds": 20}),
        ("a large outbreak", 64, "an event queue", {"runs": 16, "beta": 0.3, "seeds": 20}),
    ):
        graph = models.random_edges(NODES), NODES, settings["beta"], settings["seeds"]
        document = functools.partial(models.outbreak, *graph)
        settings["nodes"] = NODES
        yield Case(f"{label} on 100,000 nodes", document, runs, recovered, peer, settings)
    for label, travel in (("apart", 0), ("with travel", 0.002)):
        document, settings = functools.partial(models.towns, travel), {"runs": 8, "travel": travel}
        yield Case(f"1,000 towns, {label}", document, 8, recovered, "SimInf", settings)
    for genes in (3, 5, 10, 11, 30, 100):
        document, settings = functools.partial(models.hill, genes), {"genes": genes}
        settings["runs"] = 600 // genes
        yield Case(
            f"{genes} Hill genes", document, 4800 // genes, protein, "python_copasi", settings
        )
    yield Case("multisite", models.multisite, 128, _phosphorylated, "bionetgen", {"runs": 8})
    yield Case("a fine lattice", models.fine_lattice, 32, _spread, "smoldyn", {"runs": 32})
    for label, people, run in (
        ("exact", 1000, {}),
        ("leaping", 10**6, {"method": "tau"}),
        ("at `epsilon = 0.1`", 10**6, {"method": "tau", "epsilon": 0.1}),
    ):
        document = functools.partial(models.filtered_epidemic, people, **run)
        settings = {"runs": 8, "people": people, "cases": models.reported_cases(people)}
        label = f"a filter of {people:,} people, {label}"
        yield Case(label, document, 8, lambda found: found.log_likelihood, "pomp", settings)
    protein = functools.partial(_last, species="P")
    yield Case(
        "a gene in a growing volume", models.growing_gene, 4096, protein, "gillespy2", {"runs": 40}
    )


def _run(case: Case, python: str, rscript: str) -> dict[str, Any]:
    if case.peer in R_PACKAGES:
        script = Path(__file__).with_name("specialist_peers.R")
        numbers = np.hstack(list(case.settings.values())).astype(str)
        command = [rscript, script, case.peer, *numbers]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return json.loads(done.stdout.splitlines()[-1])
    if case.peer != "an event queue":
        return run_peer(python, case.peer, case.settings, "specialist_peers.py")
    beta, seeds = case.settings["beta"], case.settings["seeds"]
    run = queued_outbreak(models.random_edges(NODES), NODES, beta, seeds)
    run()
    began, sizes = time.perf_counter(), [run() for _ in range(case.settings["runs"])]
    return {"version": "in Numba", "seconds": time.perf_counter() - began, "values": sizes}


def rows(python: str, rscript: str, containing: str = "") -> Iterator[tuple[object, ...]]:
    for case in (case for case in cases() if containing in case.label):
        study = ts.load(case.document(), {"run.realisations": case.runs})
        run = functools.partial(ts.run, study, workers=1, progress=False)
        ours = np.ravel(case.quantity(run()))
        each = 1e3 * median_seconds(run)[0] / case.runs
        start = case.label, f"{case.runs:,}", f"{each:.3g}"
        try:
            found = _run(case, python, rscript)
        except (OSError, subprocess.SubprocessError) as error:
            how = (
                f'install.packages("{case.peer}") in R' if case.peer in R_PACKAGES else "make bench"
            )
            cause = (getattr(error, "stderr", None) or str(error)).strip().splitlines()[-2:]
            yield *start, case.peer, f"skipped: {cause}. `{how}` installs it", "", ""
            continue
        theirs = np.array(found["values"])
        peer_each = 1e3 * found["seconds"] / len(theirs)
        spread = np.sqrt(ours.var(ddof=1) / len(ours) + theirs.var(ddof=1) / len(theirs))
        label = f"{case.peer.replace('_', '-')} {found['version']}"
        z = (ours.mean() - theirs.mean()) / spread
        yield *start, label, f"{peer_each:.3g}", f"**{peer_each / each:.2g}**", f"{z:.1f}"
