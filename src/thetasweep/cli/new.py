"""Write a commented study file to start from."""

import argparse
import json
import shlex
import sys
from pathlib import Path

from thetasweep.models.errors import StudyError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="the file to write; .toml is added if absent")


def execute(args: argparse.Namespace) -> int:
    path = Path(args.name if args.name.lower().endswith(".toml") else f"{args.name}.toml")
    if path.name.lower() == ".toml":
        raise StudyError("give the study a name, as in: thetasweep new gradient")
    # A JSON string is a TOML string, once it has no unprintable characters.
    title = json.dumps("".join(filter(str.isprintable, path.stem)), ensure_ascii=False)
    starter = Path(__file__).with_name("starter.toml").read_text("utf-8")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(starter.replace('"TITLE"', title))
    except FileExistsError:
        raise StudyError(f"{path} already exists, and is unchanged; choose another name") from None
    except OSError as error:
        raise StudyError(f"cannot write {path}: {error.strerror}") from None
    print(path)
    command = shlex.join(["thetasweep", "run", str(path), "--out", str(path.with_suffix(".zarr"))])
    print(f"Run it with: {command}", file=sys.stderr)
    return 0
