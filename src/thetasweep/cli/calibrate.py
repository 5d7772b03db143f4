"""Choose Θ and the method, by measuring each candidate against the exact process."""

import argparse
import functools
import json
import sys
from pathlib import Path

from thetasweep.cli.workers import add_set_argument, add_worker_arguments, executor_from
from thetasweep.models.errors import StudyError

FIGURE_FORMATS = (".png", ".svg", ".pdf")
SIGNATURE = "thetasweep calibrate"  # marks the figures that a later call may replace


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_list = functools.partial(add, action="extend", nargs="+")
    add("study", metavar="STUDY", help="a TOML or SBML file, or the name of a bundled study")
    add_list(
        "--observable",
        required=True,
        metavar="EXPR",
        help="a species, for its total at the last time, or a variable with its labels, as in "
        "'counts(species=N, time=5, x=29)'; if there are several, all must pass",
    )
    statistics = "mean (the default), sd, median, a quantile such as q0.9, or the distance ks"
    add_list("--statistic", metavar="NAME", help=statistics)
    add("--tolerance", default="0.02", help="the largest relative error (default: %(default)s)")
    add_list(
        "--methods",
        metavar="LIST",
        help="compare any of drop (the paper's rule), keep (strides), split and tau, or all "
        "(default: judge the study's own noise and method)",
    )
    add("--thetas", metavar="LIST", help="those to try (default: 0,1,2,5,8,10,15,20,50,100)")
    add("--max-realisations", default="1e6", metavar="N", help="for each (default: %(default)s)")
    add("--max-realizations", dest="max_realisations", help=argparse.SUPPRESS)
    add("--max-seconds", metavar="SECONDS", help="for the whole calibration (default: no limit)")
    add("--confidence", default="0.95", help="that no certificate is false (default: %(default)s)")
    add("--out", metavar="FOLDER", help="keep the values here or at s3://..., and resume from them")
    add_set_argument(parser, "parameters.D=10")
    add("--json", action="store_true", help="print one JSON object in place of the table")
    add("--figure", metavar="FILE", help="PNG, SVG or PDF (default: STUDY-calibration.png)")
    add("--no-figure", action="store_true", help="draw nothing")
    add("--quiet", action="store_true", help="report no progress")
    add_worker_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    from thetasweep.analysis.files import make_folder, refuse_foreign_figure, save_figure
    from thetasweep.api import load
    from thetasweep.calibration import calibrate_on
    from thetasweep.calibration.settings import Settings

    asked = (args.observable, args.statistic or "mean", args.tolerance, args.thetas)
    methods = args.methods and ",".join(args.methods)
    settings = Settings(*asked, args.max_realisations, args.max_seconds, args.confidence, methods)
    figure = Path(args.figure or f"{Path(args.study).stem}-calibration.png")
    if figure.suffix.lower() not in FIGURE_FORMATS:
        raise StudyError(f"--figure must end in {', '.join(FIGURE_FORMATS)}, unlike {figure}")
    study = load(args.study, args.set)
    if not args.no_figure:
        refuse_foreign_figure(figure, SIGNATURE)
        make_folder(figure.parent)
    try:
        result = calibrate_on(executor_from(args), study, settings, args.out, not args.quiet)
    except KeyboardInterrupt as error:
        kept = "Finished work is kept. Run the same command again to resume."
        error.add_note(kept if args.out else "To be able to resume, give --out a folder.")
        raise
    print(json.dumps(result.to_dict(), allow_nan=False) if args.json else result, flush=True)
    if not args.no_figure:
        save_figure(result.plot(), figure, SIGNATURE, dpi=160)
        if not args.quiet:
            print(f"Figure: {figure}", file=sys.stderr)
    return 0
