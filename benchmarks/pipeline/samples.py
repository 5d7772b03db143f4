"""A million rows of one short realisation each, beside one point with a million realisations."""

import argparse
import functools

import numpy as np
from measuring import BIRTH_DEATH, measure

import thetasweep as ts


def one_point(size):
    return ts.load(BIRTH_DEATH, {"run.realisations": size})


def rows(size):
    speeds = np.random.default_rng(1).uniform(0.9, 1.1, size)
    return ts.load(BIRTH_DEATH, {"run.realisations": 1}, samples={"speed": speeds})


def main(size):
    print("On one thread, recording counts and moments")
    print(f"{'':34}{'seconds':>8}{'events/s':>11}{'ratio':>7}{'peak MB':>9}{'files':>7}")
    for stored in (False, True):
        reference = None
        for name, make, count in [
            ("realisations", one_point, size),
            ("rows", rows, size // 10),
            ("rows", rows, size),
        ]:
            run = measure(functools.partial(make, count), 1, stored=stored)
            rate = run["events"] / run["seconds"]
            reference = reference or rate
            label = f"{count:,} {name}, {'stored' if stored else 'in memory'}"
            print(
                f"{label:34}{run['seconds']:8.2f}{rate:11.3g}{rate / reference:7.2f}"
                f"{run['megabytes'][0]:9.0f}{run.get('files', 0):7,}"
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10**6, help="rows (default: %(default)s)")
    main(parser.parse_args().size)
