"""Reproduce the paper on netting, and judge each of its claims."""

import argparse
import sys
from pathlib import Path

from thetasweep.cli.workers import add_worker_arguments, run_options
from thetasweep.studies.paper import STUDIES


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    folder = "the folder for the stores, figures and report (default: %(default)s)"
    add("--out", metavar="DIR", type=Path, default=Path("paper"), help=folder)
    add("--quick", action="store_true", help="take fewer realisations than the paper did")
    only = "do only this study, and report on it alone; may be repeated: %(choices)s"
    add("--only", action="append", default=[], choices=list(STUDIES), metavar="NAME", help=only)
    add("--quiet", action="store_true", help="report no progress")
    add_worker_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    from thetasweep.studies.paper.report import reproduce
    from thetasweep.studies.paper.runner import Runner

    log = None if args.quiet else sys.stderr
    try:
        with run_options(args) as options:
            runner = Runner(args.out / "stores", args.quick, options, log)
            paths = reproduce(runner, args.out, args.only)
    except KeyboardInterrupt as error:
        error.add_note("Finished work is kept. Run the same command again to resume.")
        raise
    print(*paths, sep="\n")
    return 0
