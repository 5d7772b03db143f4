"""Write a store as tidy CSV or as NetCDF."""

import argparse
import os


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("store", metavar="STORE", help="the path or URL of a store")
    out = "a folder for one CSV table a variable, a .csv file for one variable, or a .nc file"
    add("--out", metavar="PATH", help=f"{out} (default: NAME-csv or NAME.nc)")
    implied = "default: netcdf if PATH ends in .nc, and otherwise csv"
    add("--format", choices=["csv", "netcdf"], help=implied)
    only = "export only this variable; may be repeated"
    add("--variable", action="append", metavar="NAME", help=only)
    add("--overwrite", action="store_true", help="replace files that exist")
    add("--partial", action="store_true", help="export an unfinished store, with empty gaps")


def execute(args: argparse.Namespace) -> int:
    import thetasweep as ts
    from thetasweep.analysis import export_csv, export_netcdf
    from thetasweep.analysis.files import beside
    from thetasweep.pipeline.dataset.ragged import is_ragged

    suffix = os.path.splitext(args.out or "")[1].lower()
    implied = {".nc": "netcdf", ".nc4": "netcdf", ".csv": "csv"}.get(suffix)
    if args.format and implied and args.format != implied:
        raise ts.StudyError(f"--format {args.format} does not fit the name {args.out}")
    dataset = ts.open(args.store, partial=args.partial)
    if args.variable:
        for name in args.variable:
            if name not in dataset.data_vars:
                known = ", ".join(map(str, dataset.data_vars))
                raise ts.StudyError(f"{args.store} has no variable {name!r}; it holds {known}")
        if is_ragged(dataset) and "sample_size" not in args.variable:
            dataset = dataset.set_coords("sample_size")  # it says which realisations there are
        dataset = dataset[list(dict.fromkeys(args.variable))]
    if (args.format or implied) == "netcdf":
        out = args.out or beside(args.store, ".nc")
        print(export_netcdf(dataset, out, overwrite=args.overwrite))
    else:
        out = args.out or beside(args.store, "-csv")
        print(*export_csv(dataset, out, overwrite=args.overwrite), sep="\n")
    return 0
