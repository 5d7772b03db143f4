"""How the pipeline scales with workers, realisations and points. It needs two quiet cores."""

import argparse
import functools

import numpy as np
from measuring import BIRTH_DEATH, measure

import thetasweep as ts


def study(realisations, speeds=None):
    sweep = {} if speeds is None else {"speed": list(speeds)}
    return ts.load(BIRTH_DEATH, {"run.realisations": realisations, "sweep": sweep})


def realisations_for(seconds, speeds):
    """How many at each point take about so long on one core."""
    trial = float(ts.run(study(160, speeds), workers=1).cpu_time.sum())
    return max(16, int(160 * seconds / trial) // 16 * 16)


def workers(seconds):
    speeds = np.geomspace(20, 2000, 24)
    sweep = functools.partial(study, realisations_for(seconds, speeds), speeds)
    print("24 points that differ 100-fold in cost, into a store")
    print(f"{'':24}{'seconds':>8}{'speed-up':>10}{'outside the kernel':>20}")
    one = None
    for name, count, distributed in [
        ("1 thread", 1, False),
        ("2 threads", 2, False),
        ("2 worker processes", 2, True),
    ]:
        run = measure(sweep, count, distributed=distributed)
        one = one or run["seconds"]
        outside = 1 - run["kernel"] / (count * run["seconds"])
        print(f"{name:24}{run['seconds']:8.1f}{one / run['seconds']:10.2f}{outside:20.1%}")


def sizes(scale):
    each = realisations_for(0.02 * 100, np.linspace(20, 21, 100))
    cases = {f"{n:,} realisations": (n,) for n in (int(1e5 * scale), int(1e6 * scale))}
    for points in (max(1, int(100 * scale)), int(1000 * scale)):
        cases[f"{points:,} points"] = (each, np.linspace(20, 21, points))
    print("\nOn a scheduler and 2 worker processes, into a store; peak memory in MB")
    print(f"{'':24}{'seconds':>8}{'client':>8}{'scheduler':>10}{'worker':>8}{'files':>8}")
    for name, arguments in cases.items():
        run = measure(functools.partial(study, *arguments), 2, distributed=True)
        memory = "{:8.0f}{:10.0f}{:8.0f}".format(*run["megabytes"])
        print(f"{name:24}{run['seconds']:8.2f}{memory}{run['files']:8,}")
    print(
        f"\nCPU time for each of the last run's {run['tasks']:,} tasks: "
        f"{1e3 * run['scheduler_cpu'] / run['tasks']:.1f} ms in the scheduler, and "
        f"{1e3 * run['client_cpu'] / run['tasks']:.1f} ms in the client, commits included"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="shrinks every run, as in 0.02")
    scale = parser.parse_args().scale
    workers(60 * scale)
    sizes(scale)
