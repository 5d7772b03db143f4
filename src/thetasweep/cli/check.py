"""Load a study without running it, say what was read from its files, and draw that."""

import argparse
import logging
import sys
from pathlib import Path

from thetasweep.cli.workers import add_set_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY", help="a TOML, SBML or Antimony file, or a bundled study")
    add("--out", metavar="DIR", help="the folder for the figures (default: NAME-check)")
    add_set_argument(parser, "run.origin=2020-03-01")


def execute(args: argparse.Namespace) -> int:
    import thetasweep as ts
    from thetasweep.analysis.plots.study import plot_study
    from thetasweep.models.display.summary import study_summary
    from thetasweep.models.errors import FILES

    FILES.setLevel(logging.INFO)
    FILES.addHandler(handler := logging.StreamHandler(sys.stdout))
    try:
        study = ts.load(args.study, args.set)
    finally:
        FILES.removeHandler(handler)
        FILES.setLevel(logging.NOTSET)
    if graph := study.model.graph:
        print(f"The graph has {graph.summary}.")
    print(f"The study has {study_summary(study)}.")
    for path in plot_study(study, Path(args.out or f"{Path(args.study).stem}-check")):
        print(path)
    return 0
