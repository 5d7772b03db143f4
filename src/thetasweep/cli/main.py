"""Run large ensembles of stochastic reaction and reaction-diffusion simulations."""

import argparse
import contextlib
import importlib
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import thetasweep
from thetasweep.models.errors import StudyError, StudyWarning
from thetasweep.pipeline.errors import RunError

# Each is a module of this package, with `add_arguments` and `execute`.
COMMANDS = ("check", "run", "solve", "status", "new", "plot", "export", "calibrate", "paper")

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # not every console has a Θ
    args = build_parser().parse_args(arguments)
    if arguments is None:
        # A batch system stops a job with SIGTERM. A shell's background job ignores SIGINT.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.default_int_handler)
    try:
        with _plain_warnings():
            status = args.execute(args)
        sys.stdout.flush()
        return status
    except (StudyError, StudyWarning) as error:  # the latter under -W error
        return _report(f"error: {error}", error, BAD_INPUT)
    except RunError as error:
        return _report(f"error: {error}", error, FAILED)
    except BrokenPipeError:  # the reader, such as `head`, has closed the pipe
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (OSError, MemoryError) as error:
        return _report(f"error: {str(error) or 'out of memory'}", error, FAILED)
    except KeyboardInterrupt as error:
        _report("interrupted", error, INTERRUPTED)
        if arguments is None:
            with contextlib.suppress(OSError):
                sys.stdout.flush()
            os._exit(INTERRUPTED)  # without waiting for a thread that is compiling
        return INTERRUPTED


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="thetasweep", description=__doc__, allow_abbrev=False)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f"thetasweep.cli.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        texts: dict[str, Any] = {"help": summary, "description": module.__doc__}
        command = commands.add_parser(name, **texts, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(execute=module.execute)
    return parser


class _Version(argparse.Action):
    """Looks the version up only when it is asked for."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"thetasweep {thetasweep.__version__}")
        parser.exit()


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each distinct StudyWarning once, as one line."""
    seen: set[str] = set()
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, StudyWarning):
            show_other(message, category, *where, **more)
        elif (line := " ".join(str(message).split())) not in seen:
            seen.add(line)
            print(f"thetasweep: warning: {line}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def _report(message: str, error: BaseException, status: int) -> int:
    notes = getattr(error, "__notes__", [])
    print(f"thetasweep: {message}", *notes, sep="\n", file=sys.stderr, flush=True)
    return status
