"""Draw a figure of every variable in a store."""

from __future__ import annotations

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="the path or URL of a store")
    parser.add_argument(
        "--out", metavar="DIR", help="the folder for the figures (default: NAME-figures)"
    )
    parser.add_argument(
        "--partial", action="store_true", help="draw what is done of an unfinished store"
    )


def execute(args: argparse.Namespace) -> int:
    import thetasweep as ts
    from thetasweep.analysis import plot_dataset
    from thetasweep.analysis.files import beside

    dataset = ts.open(args.store, partial=args.partial)
    for path in plot_dataset(dataset, args.out or beside(args.store, "-figures")):
        print(path)
    return 0
