"""Draw a figure of every variable in a store."""

import argparse
import functools


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_list = functools.partial(add, action="extend", type=_words)
    add("store", metavar="STORE", help="the path or URL of a store")
    add("--out", metavar="DIR", help="the folder for the figures (default: NAME-figures)")
    add_list("--species", metavar="NAME[,...]", help="only these species")
    alone = "the realisation that is shown by itself (default: the first)"
    add("--realisation", type=int, metavar="N", help=alone)
    add_list("--time", metavar="T[,...]", help="only these recorded times")
    add_list("--project", metavar="AXIS[,...]", help="add up along these axes: x, y, z or node")
    fix = "fix an axis, a node or a sweep key, as in z=0.5 (default in 3-D: the middle of z)"
    add_list("--slice", metavar="KEY=VALUE[,...]", help=fix)
    add("--movie", action="store_true", help="also animate space, as a GIF")
    add("--partial", action="store_true", help="draw what is done of an unfinished store")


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
    dataset = ts.open(args.store, partial=args.partial)
    out = args.out or beside(args.store, "-figures")
    chosen = {key: getattr(args, key) for key in ("species", "realisation", "time", "project")}
    for path in plot_dataset(dataset, out, **chosen, slice=places, movie=args.movie):
        print(path)
    return 0


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]
