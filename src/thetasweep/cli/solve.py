"""Solve the master equation of a small study, for exact distributions and passage times."""

import argparse
from pathlib import Path

from thetasweep.cli.workers import add_set_argument, add_worker_arguments, run_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("study", metavar="STUDY", help="a TOML, SBML or Antimony file, or a bundled study")
    add("--steady", action="store_true", help="give what it tends to, and mean times until a stop")
    add("--out", metavar="STORE", help="a folder or an s3:// address (default: NAME-solution.zarr)")
    add("--overwrite", action="store_true", help="replace the solution that is there")
    add("--joint", metavar="NAME,NAME", help="also give the joint distribution of these species")
    add("--tolerance", default="1e-8", help="the most probability to lose (default: %(default)s)")
    add("--max-states", default="2e6", metavar="N", help="for each point (default: %(default)s)")
    add_set_argument(parser, "parameters.decay=2")
    add_worker_arguments(parser)
    parser.set_defaults(no_dashboard=True)


def execute(args: argparse.Namespace) -> int:
    import thetasweep as ts
    from thetasweep.pipeline.store.backend import locate
    from thetasweep.pipeline.store.open import storage_faults
    from thetasweep.pipeline.store.writing.solution import replaced_arrays, save

    study = ts.load(args.study, args.set)
    out = f"{Path(args.study).stem}-solution.zarr" if args.out is None else args.out
    with storage_faults("write", out):
        replaced_arrays(backend := locate(out), args.overwrite)
    joint = [name.strip() for name in args.joint.split(",")] if args.joint else ()
    limits = {"tolerance": args.tolerance, "max_states": args.max_states}
    with run_options(args) as where:
        dataset = ts.master_equation(study, steady=args.steady, joint=joint, **limits, **where)
    with storage_faults("write", out):
        save(dataset, backend, args.overwrite)
    print(f"{out}: at most {float(dataset['error'].max()):.1e} of the probability is left out.")
    width = max(len(str(name)) for name in dataset.data_vars)
    for name, array in dataset.data_vars.items():
        dims = ", ".join(f"{dim}: {size:,}" for dim, size in array.sizes.items())
        print(f"  {name:{width}}  {f'{array.item():.6g}' if array.size == 1 else dims}")
    return 0
