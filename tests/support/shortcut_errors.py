"""Hunt for studies on which a shortcut, at its defaults, is more than 5% from the exact method.

`make accuracy` runs this. Every mean and sd of every count, total, time average and passage time is
compared. What looks wrong is run again for longer, on other random numbers, and judged by that.

On a small model a shortcut may find that it saves no time, and run exactly, which proves nothing.
So it is told that its steps are cheap. It then takes them as it would beside an abundant species.
"""

import argparse
import concurrent.futures
import dataclasses
import itertools
import warnings
from unittest import mock

import numpy as np
from support.hard_studies import hard_study
from support.kernel import COSTS, build, keep_states
from tqdm import tqdm

from thetasweep.kernels.algorithms import splitting
from thetasweep.kernels.algorithms.direct import allocation as lanes
from thetasweep.kernels.algorithms.leaping import step as leaping
from thetasweep.kernels.algorithms.rejection import plan
from thetasweep.kernels.batch import Batch

TOLERANCE = 0.05
NOISE = 4.0  # standard errors that are taken off every error
SUSPECT = 3.6  # standard errors, beyond which an error above the tolerance is looked at again
LONGER = 8  # that look, against the first
CHEAP = 0.05  # the price of a leap or a step, against the true one
SHORTCUTS = {
    "strides": {"theta": 10},
    "tau": {"method": "tau"},
    "split": {"method": "split"},
    "tau with strides": {"method": "tau", "theta": 10},
    "split with strides": {"method": "split", "theta": 10},
}


class Sample:
    """The realisations of a study that so much effort of the kernel gives, or else the `least`."""

    def __init__(self, document, settings, seed, effort, least=32):
        made = build(document | {"run": document["run"] | settings})
        states, cells = keep_states(made), np.prod(document.get("lattice", {}).get("shape", 1))
        most = int(min(2**11, 2**18 / (cells * len(document["species"]))) * effort)
        with (
            mock.patch.object(plan, "COSTS", COSTS["rejection"]),
            mock.patch.object(lanes, "WORTHWHILE", 2.0),
            mock.patch.object(splitting, "STEP_PRICE", CHEAP),
            mock.patch.object(leaping, "FIRINGS_THAT_PAY", CHEAP * leaping.FIRINGS_THAT_PAY),
        ):
            session = made.start(Batch(seed, range(most)))
        for advances in itertools.count(1):
            if session.advance():
                break
            if advances == effort:
                session.stop_at(least)
        result = session.result()
        assert not result.failures, result.failures
        found = {name: rows[0, : session.runs] for name, rows in result.variables.items()}
        found |= {name: rows[0, : session.runs] for name, rows in result.first_times.items()}
        del found["end_reason"]
        self.rate = found.pop("events").sum() / max(found["end_time"].sum(), 1e-9)
        self.has_steps = made.algorithm.name not in ("direct", "rejection") and any(
            s.steps if "split" in settings.values() else s.leaps for s in states
        )
        if cells > 1:
            found["totals"] = found["counts"].reshape(*found["counts"].shape[:3], -1).sum(axis=3)
        for name in found.keys() & {"first_passage", "met"}:
            found[name] = np.minimum(found[name], document["run"]["times"][-1])
        self.size, self.labels, columns = session.runs, [], []
        for name, values in found.items():
            flat = np.nan_to_num(values.reshape(self.size, -1).astype(float))
            flat_squares = (flat - flat.mean(axis=0)) ** 2 * self.size / (self.size - 1)
            for statistic, parts in (("mean", flat), ("sd", flat_squares)):
                indices = np.ndindex(values.shape[1:])
                self.labels += [f"{statistic} of {name}{list(index) or ''}" for index in indices]
                columns.append([parts.mean(axis=0), parts.var(axis=0)])
        # Each is a mean over realisations, of a value or of its squared deviation.
        self.means, self.variances = np.concatenate(columns, axis=1)


def compare(exact, found):
    """The relative errors, and their standard errors. What neither saw is no error."""
    larger, variances = (
        np.maximum(exact.means, found.means),
        np.maximum(exact.variances, found.variances),
    )
    is_seen = larger > 1e-20
    larger = np.where(is_seen, larger, 1)
    # The second term is about one more of what is seldom seen, whose estimate is skewed.
    noise = np.sqrt(variances * (1 / exact.size + 1 / found.size))
    noise += variances / larger / min(exact.size, found.size)
    reference = np.where(exact.means > 1e-20, exact.means, larger)
    errors, noise = is_seen * (found.means - exact.means) / reference, noise / reference
    is_sd = np.char.startswith(exact.labels, "sd")
    to_sd = np.where(is_sd, 1 / (1 + np.sqrt(1 + errors)), 1)
    return errors * to_sd, noise * to_sd


@dataclasses.dataclass
class Finding:
    """The worst error of a shortcut on a study."""

    seed: int
    features: str
    shortcut: str
    quantity: str
    error: float
    noise: float
    median_noise: float

    @property
    def beyond_noise(self):
        return max(abs(self.error) - NOISE * self.noise, 0.0)

    def __str__(self):
        error = f"{self.quantity}: {100 * self.error:+.1f} ± {100 * self.noise:.1f}%"
        parts = f"{self.beyond_noise:.1%}", self.seed, self.shortcut, error, self.features
        return " | ".join(map(str, parts))


def _is_taken(document, settings, exact):
    if settings.get("method") == "split" and "lattice" not in document:
        return False
    trial = Sample(document, settings, 3, 1, 2)
    return trial.has_steps if "method" in settings else trial.rate < 0.8 * exact.rate


def judge(seed, effort=30, shortcuts=tuple(SHORTCUTS)):
    """A finding for each shortcut that is taken at all on the study of this seed."""
    document, features = hard_study(seed)
    findings, longer = [], None
    with warnings.catch_warnings(action="ignore"):
        exact = Sample(document, {}, 1, effort)
        for number, (shortcut, settings) in enumerate(SHORTCUTS.items()):
            if shortcut not in shortcuts or not _is_taken(document, settings, exact):
                continue
            errors, noise = compare(exact, Sample(document, settings, 10 + number, effort))
            if np.any(np.abs(errors) > np.maximum(TOLERANCE, SUSPECT * noise)):
                longer = longer or Sample(document, {}, 2, LONGER * effort)
                again = Sample(document, settings, 20 + number, LONGER * effort)
                errors, noise = compare(longer, again)
            worst = np.argmax(np.abs(errors) - NOISE * noise)
            found = exact.labels[worst], errors[worst], noise[worst], np.median(noise[noise > 0])
            findings.append(Finding(seed, features, shortcut, *found))
    return findings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first seed")
    parser.add_argument("studies", type=int, help="how many")
    parser.add_argument("--only", nargs="+", choices=SHORTCUTS, default=list(SHORTCUTS))
    parser.add_argument("--effort", type=int, default=30, help="of a sample, in about 30 ms each")
    parser.add_argument("--workers", type=int)
    asked = parser.parse_args()
    seeds, found = range(asked.first, asked.first + asked.studies), []
    print("beyond noise | seed | shortcut | worst error | study")
    with concurrent.futures.ProcessPoolExecutor(asked.workers) as pool:
        judged = pool.map(judge, seeds, *map(itertools.repeat, (asked.effort, asked.only)))
        for findings in tqdm(judged, total=len(seeds)):
            found += findings
            for finding in findings:
                if finding.beyond_noise > 0.002:
                    tqdm.write(str(finding))
    print("\n| shortcut | studies that took it | median standard error | worst beyond noise |")
    print("|---|--:|--:|--:|")
    for shortcut in asked.only:
        if own := [finding for finding in found if finding.shortcut == shortcut]:
            worst = max(finding.beyond_noise for finding in own)
            noise = np.median([finding.median_noise for finding in own])
            print(f"| {shortcut} | {len(own)} | {noise:.1%} | {worst:.1%} |")
    return int(any(finding.beyond_noise > TOLERANCE for finding in found))


if __name__ == "__main__":
    raise SystemExit(main())
