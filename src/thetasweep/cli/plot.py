"""Draw a figure of every variable in a store."""

import argparse
from typing import Any


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("store", metavar="STORE", help="the path or URL of a store")
    parser.add_argument(
        "--out", metavar="DIR", help="the folder for the figures (default: NAME-figures)"
    )
    several: dict[str, Any] = {"action": "extend", "type": _words}
    parser.add_argument("--species", metavar="NAME[,...]", help="only these species", **several)
    parser.add_argument(
        "--realisation",
        type=int,
        metavar="N",
        help="the realisation that is shown by itself (default: the first)",
    )
    parser.add_argument("--time", metavar="T[,...]", help="only these recorded times", **several)
    parser.add_argument(
        "--project",
        metavar="AXIS[,...]",
        help="add up along these axes: x, y, z or node",
        **several,
    )
    parser.add_argument(
        "--slice",
        metavar="KEY=VALUE[,...]",
        help="fix an axis, a node or a sweep key, as in z=0.5 (default in 3-D: the middle of z)",
        **several,
    )
    parser.add_argument("--movie", action="store_true", help="also animate space, as a GIF")
    parser.add_argument(
        "--partial", action="store_true", help="draw what is done of an unfinished store"
    )


def execute(args: argparse.Namespace) -> int:
    import thetasweep as ts
    from thetasweep.analysis import plot_dataset
    from thetasweep.analysis.files import beside

    places = {}
    for pair in args.slice or ():
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not equals or key in places:
            raise ts.StudyError(f"--slice takes one value for a key, as in z=0.5, not {pair!r}")
        places[key] = value
    paths = plot_dataset(
        ts.open(args.store, partial=args.partial),
        args.out or beside(args.store, "-figures"),
        species=args.species,
        realisation=args.realisation,
        time=args.time,
        project=args.project,
        slice=places,
        movie=args.movie,
    )
    for path in paths:
        print(path)
    return 0


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]
