"""thetasweep beside the other simulators that install from Python, on the same workloads."""

import json
import os
import resource
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from timing import time_run, workload

import thetasweep as ts
from thetasweep.models.expression.evaluate import evaluate

HEADS = (
    "workload",
    "ours, ns",
    "peer",
    "peer, ns",
    "ratio",
    "peer's runs",
    "largest z of the means",
)
WELL_MIXED, SPATIAL = ("rebop", "libroadrunner", "gillespy2"), ("ecell4_base", "strengths")
CASES = {
    **dict.fromkeys(("birth-death", "vilar"), WELL_MIXED),
    "hard/one-long-path": WELL_MIXED[:1],
    **dict.fromkeys(("fisher-closed", "min-short", "binding-2d"), SPATIAL),
    **{
        f"hard/{name}": SPATIAL[:1]
        for name in ("ordinary", "dilute", "annihilation", "tight-binding")
    },
}
SECONDS = 2.0  # for each peer on each workload
TIME_LIMIT, MEMORY_LIMIT = 120, 8 * 2**30


def describe(study: ts.Study) -> dict[str, Any]:
    """A mass-action study as the plain numbers that `peers.py` reads."""
    model = study.model
    start = ts.run(ts.load(study, {"run.times": [0], "run.realisations": 1})).counts.values[0, 0]
    totals = [int(evaluate(s.total, {})) if s.total else 0 for s in model.species]
    return {
        "species": [s.name for s in model.species],
        "initial": [
            (row * (not total)).ravel().tolist() for row, total in zip(start, totals, strict=True)
        ],
        "totals": totals,
        "diffusion": [float(evaluate(s.diffusion, {})) for s in model.species],
        "reactions": [
            {
                "left": [name for name, n in r.reactants.items() for _ in range(n)],
                "right": [name for name, n in r.products.items() for _ in range(n)],
                "rate": float(evaluate(r.rate, {})),
            }
            for r in model.reactions
        ],
        "shape": list(model.shape),
        "spacing": model.spacing,
        "end": study.run.times[-1],
        "intervals": max(len(study.run.times) - 1, 1),
        "realisations": study.run.realisations,
        "seconds": SECONDS,
    }


def run_peer(
    python: str, peer: str, description: dict[str, Any], script: str = "peers.py"
) -> dict[str, Any]:
    path = (
        f"{Path(python).absolute().parent}{os.pathsep}{os.environ['PATH']}"  # GillesPy2 runs scons
    )
    done = subprocess.run(
        [python, str(Path(__file__).with_name(script)), peer],
        input=json.dumps(description),
        capture_output=True,
        text=True,
        check=True,
        timeout=TIME_LIMIT,
        env=os.environ | {"PATH": path},
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (MEMORY_LIMIT, MEMORY_LIMIT)),
    )
    return json.loads(done.stdout.splitlines()[-1])


def largest_z(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Compare each species' total, and its total weighted by position, at the end."""
    weights = np.vander(np.arange(ours.shape[-1]), 2)
    a, b = ((counts @ weights).reshape(len(counts), -1) for counts in (ours, theirs))
    error = np.maximum(a.std(axis=0, ddof=1), 1.0) * np.sqrt(1 / len(a) + 1 / len(b))
    return float(np.max(np.abs(a.mean(axis=0) - b.mean(axis=0)) / error))


def rows(python: str) -> Iterator[tuple[object, ...]]:
    for name, peers in CASES.items():
        study = workload(name)
        if name.startswith("hard") and study.model.lattice:
            study = ts.load(study, {"run.realisations": 8})
        ours, description = time_run(study), describe(study)
        for peer in peers:
            start = (f"`{Path(name).name}`", f"{ours.ns:.1f}")
            try:
                result = run_peer(python, peer, description)
            except subprocess.CalledProcessError as error:
                yield (
                    *start,
                    peer,
                    f"failed: {error.stderr.strip().splitlines()[-1:]}",
                    "",
                    "",
                    "",
                )
                continue
            except subprocess.TimeoutExpired:
                yield (*start, peer, f"took over {TIME_LIMIT} s", "", "", "")
                continue
            # Not every peer counts its events, so they are ours for the same end time.
            changes = {
                "run.times": [result["end"]],
                "run.realisations": max(study.run.realisations, 16),
            }
            same = ts.run(ts.load(study, changes), workers=1, progress=False)
            finals = np.array(result["finals"])
            ns = 1e9 * result["seconds"] / (len(finals) * float(same.events.mean()))
            z = largest_z(same.counts.values.reshape(-1, *finals.shape[1:]), finals)
            label = f"{peer.replace('_', '-')} {result['version']}"
            runs = f"{len(finals):,} to t = {result['end']:.3g}"
            agreement = f"{z:.1f}" if z < 5 else f"{z:.1f}: NOT THE SAME MODEL"
            yield (*start, label, f"{ns:,.1f}", f"**{ns / ours.ns:,.1f}**", runs, agreement)
