"""Write a commented study file to start from."""

import argparse
import json
import shlex
import sys
from pathlib import Path

from thetasweep.models.errors import StudyError

_STARTER = """\
# Particles are made at the left end of a line, diffuse, pair up and decay.
# This runs as it is. Change what you need, and remove the # from a line to use it.
title = {title}

[parameters]                # a value may be an expression of the others
supply = 200
decay = 0.1
D = 1

[lattice]                   # leave out, with every mention of ix, for a well-mixed model
shape = [20]                # one to three axes
spacing = 1                 # h
boundary = "closed"         # or "periodic"

[species.A]
initial = 0                 # copies in each site; or total = 100, scattered at random
diffusion = "D"
# hold = [{{ where = "ix == 19", count = 0 }}]

[species.B]                 # starts at 0 and does not move

[[reactions]]
equation = "-> A"
rate = "supply * (ix == 0)"

[[reactions]]
equation = "A ->"
rate = "decay"              # times A; or give the whole law: propensity = "decay * A"

[[reactions]]
equation = "2 A <-> B"
rate = [0.001, 0.5]         # forward, times A (A - 1), and back

# [[events]]
# at = 10                   # or: when = "B >= 50"
# set = {{ supply = 0 }}

# [observables]
# mass = "sum(A + 2 * B)"

[run]
times = {{ start = 0, stop = 20, step = 2 }}
realisations = 64
seed = 1
net = "diffusion"           # what theta applies to: "diffusion", "reactions" or "all"
# stop = {{ when = "A >= 1", where = "ix == 19" }}

# [sweep]                   # every combination of these: theta, or any parameter
# theta = [10, inf]         # opposing events are netted at counts of theta or more; inf is exact
# decay = [0.1, 0.3]

[record]
counts = true               # every realisation; in a large study, {{ realisations = 8 }}
moments = true              # mean and variance over the realisations
# totals = true
# histogram = {{ max = 500, times = [20] }}
# first_passage = {{ species = "A", levels = [1] }}
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the file to write; .toml is added if absent")


def execute(args: argparse.Namespace) -> int:
    path = Path(args.name if args.name.lower().endswith(".toml") else f"{args.name}.toml")
    if path.name.lower() == ".toml":
        raise StudyError("give the study a name, as in: thetasweep new gradient")
    # A JSON string is a TOML string, once it has no unprintable characters.
    title = json.dumps("".join(filter(str.isprintable, path.stem)), ensure_ascii=False)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(_STARTER.format(title=title))
    except FileExistsError:
        raise StudyError(f"{path} already exists, and is unchanged; choose another name") from None
    except OSError as error:
        raise StudyError(f"cannot write {path}: {error.strerror}") from None
    print(path)
    command = shlex.join(["thetasweep", "run", str(path), "--out", str(path.with_suffix(".zarr"))])
    print(f"Run it with: {command}", file=sys.stderr)
    return 0
