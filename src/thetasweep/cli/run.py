"""Run a study, or finish or extend the one that its store holds."""

from __future__ import annotations

import argparse
import math
import threading
import time
from pathlib import Path
from typing import TYPE_CHECKING

from thetasweep.cli.status import duration, headline
from thetasweep.cli.workers import add_set_argument, add_worker_arguments, executor_from
from thetasweep.models.errors import StudyError
from thetasweep.pipeline.errors import RunError

if TYPE_CHECKING:
    import xarray as xr

    from thetasweep.models.study import Study

MOST_LISTED = 12  # of the pairs that are netted
DROPS_NOISE = 'With noise = "drop", this is the paper\'s rule, which removes their noise.'


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    study = "a TOML, SBML or Antimony file, or the name of a bundled study"
    add("study", nargs="?", metavar="STUDY", help=study)
    store = "a folder or an s3:// address (default: the study's name, with .zarr)"
    add("--out", metavar="STORE", help=store)
    add_set_argument(parser, "run.realisations=64")
    add("--overwrite", action="store_true", help="replace the store that is there")
    add("--verify", action="store_true", help="read all of the store, and restore what is damaged")
    interval = "how often a long realisation is saved, or inf (default: every 2 minutes or sooner)"
    add("--checkpoint", type=float, metavar="SECONDS", help=interval)
    add("--quiet", action="store_true", help="report no progress")
    add_worker_arguments(parser)


def execute(args: argparse.Namespace) -> int:
    from thetasweep.api import bundled_studies, load
    from thetasweep.pipeline.progress import Progress
    from thetasweep.pipeline.run import run_on_store

    began = time.monotonic()
    if args.study is None:  # in `run --set a=1 STUDY`, --set has taken it
        args.study = next((word for word in args.set if "=" not in word), None)
        if args.study is None:
            names = ", ".join(bundled_studies())
            raise StudyError(f"give a STUDY: a TOML, SBML or Antimony file, or one of {names}")
        args.set.remove(args.study)
    out = f"{Path(args.study).stem}.zarr" if args.out is None else args.out
    laid_out = threading.Event()
    try:
        study = load(args.study, args.set)
        progress = Progress(not args.quiet, _netting(study))
        asked = {"overwrite": args.overwrite, "verify": args.verify, "checkpoint": args.checkpoint}
        with executor_from(args) as executor:
            dataset = run_on_store(
                study, out, executor, **asked, progress=progress, on_laid_out=laid_out.set
            )
        print(_summary(dataset, study, out, time.monotonic() - began))
    except KeyboardInterrupt as error:
        error.add_note(_how_to_go_on(args, laid_out.is_set()))
        raise
    except RunError as error:
        if error.failures:
            error.add_note(f"The other points are finished. See: thetasweep status {out}")
        elif error.dataset is not None:
            error.add_note(_how_to_go_on(args, laid_out.is_set()))
        raise
    return 0


def _how_to_go_on(args: argparse.Namespace, is_laid_out: bool) -> str:
    if args.overwrite and not is_laid_out:
        return "The new store was not begun. Run the same command again."
    but = ", without --overwrite," if args.overwrite else ""
    return f"Finished work is kept. Run the same command again{but} to resume."


def _netting(study: Study) -> str:
    """What Θ applies to, unless it is inf throughout."""
    from thetasweep.models.expression.nodes import Number
    from thetasweep.models.process.netting import netted_hops, netted_pairs

    swept = study.sweep.columns.get("theta")
    if swept[1].min() == math.inf if swept else study.run.theta == Number(math.inf):
        return ""
    model, net = study.model, study.run.scope
    lines = []
    for pair in netted_pairs(model, net):
        sides = ([model.reactions[n].label for n in side] for side in (pair.forward, pair.backward))
        lines.append(" against ".join(map(" and ".join, sides)))
    if len(lines) > MOST_LISTED:
        lines[MOST_LISTED:] = [f"{len(lines) - MOST_LISTED} more pairs of reactions"]
    if hops := netted_hops(model, net):
        lines.append(f"the hops of {', '.join(hops)}")
    if not lines:
        return "Θ changes nothing here: the model has no opposing events that may be netted."
    listed = "\n  ".join(["Netted at counts of Θ or more:", *lines])
    return f"{listed}\n{DROPS_NOISE}" if study.run.noise == "drop" else listed


def _summary(dataset: xr.Dataset, study: Study, out: str, seconds: float) -> str:
    precision = study.run.precision
    totals = dataset[["events", "cpu_time"]].sum().compute(scheduler="sync")
    lines = [
        headline(dataset.attrs["title"], out, dict(dataset["done"].sizes), bool(precision)),
        f"{int(totals['events']):,} events in {duration(float(totals['cpu_time']))} of CPU time; "
        f"this run took {duration(seconds)}. Seed {dataset.attrs['seed']}.",
    ]
    if precision:
        sizes, precise = dataset["sample_size"].values, int(dataset["precise"].sum())
        lines.append(
            f"{int(sizes.sum()):,} realisations give {precision} at {precise:,} of {sizes.size:,} "
            f"point{'s' * (sizes.size > 1)}."
        )
        if precise < sizes.size:
            lines.append(f"For those that missed it, see: thetasweep status {out}")
    if study.run.max_events and (cut := int((dataset["end_reason"] == "max_events").sum())):
        lines.append(f"{cut:,} realisations ended early, at max_events.")
    width = max(len(str(name)) for name in dataset.data_vars)
    for name, array in dataset.data_vars.items():
        dims = ", ".join(f"{dim}: {size:,}" for dim, size in array.sizes.items())
        lines.append(f"  {name:{width}}  {dims}".rstrip())
    return "\n".join(lines)
