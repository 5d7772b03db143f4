"""Say how much of a store is done, where its gaps are, and whether it has lost anything."""

from __future__ import annotations

import argparse
import json
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from thetasweep.pipeline import errors
from thetasweep.pipeline.errors import listed, name_point, name_run

if TYPE_CHECKING:
    from thetasweep.pipeline.store.status import Status

MOST_LISTED = 20  # of the unfinished points


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("store", metavar="STORE", help="a folder or an s3:// address")
    add("--json", action="store_true", help="print it as one JSON object")
    add("--verify", action="store_true", help="read all of the store, to find what is damaged too")


def execute(args: argparse.Namespace) -> int:
    from thetasweep.pipeline.store.status import read_status

    status = read_status(args.store, args.verify)
    if args.json:
        print(json.dumps(_document(status), allow_nan=False))
    else:
        print(*_lines(status, args.store), sep="\n")
        if args.verify and not status.faults:
            print("All that it holds was read, and is intact.")
    return 1 if args.verify and status.faults else 0


def headline(title: str, store: str, sizes: Mapping[Any, int], is_ragged: bool) -> str:
    """`sizes` are those of `done`."""
    *sweep, (_, realisations) = sizes.items()
    text = f"{realisations:,} realisation{'s' * (realisations > 1)}"
    if sweep:
        text = f"up to {text}" if is_ragged else text
        points = math.prod(size for _, size in sweep)
        axes = " × ".join(f"{size:,} {dim}" for dim, size in sweep)
        text += f" at {f'each of {points:,} points' if points > 1 else '1 point'} ({axes})"
    return f"{store}: {f'{title}, ' if title else ''}{text}"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds:.2g} s"


def _lines(status: Status, name: str) -> Iterator[str]:
    store, array = status.store, status.store.arrays["done"]
    sizes = dict(zip(array.dims, array.shape, strict=True))
    yield headline(store.attributes.get("title", ""), name, sizes, store.is_ragged)
    done, total = sum(status.done.values()), math.prod(array.shape)
    words = f"{done:,} of {total:,} realisations are done ({1000 * done // total / 10:g}%)"
    if store.is_ragged:
        words, total = f"{done:,} realisations are done", done + len(status.points_that_are(None))
    state = "Finished" if status.is_finished else "Damaged" if done == total else "Unfinished"
    yield f"{state}: {words}, in {duration(status.cpu_time)} of CPU time."
    if status.faults:
        yield errors.list_faults(status.faults, MOST_LISTED)
        yield errors.how_to_repair(status.faults)
    if status.holder:
        yield f"It is being written by {status.holder}."
    elif not (status.is_finished or status.faults):
        yield "Nothing is writing it. Run its study again to resume."
    if store.is_ragged:
        yield from _precision_lines(status)
    elif gaps := [
        f"{name_point(status.labels(place))}: {count:,} of {status.each:,}"
        for place, count in status.done.items()
        if place and count < status.each
    ]:
        yield listed(gaps, MOST_LISTED, "more points with gaps")
    if saved := [
        f"{name_run(run.point, run.realisation)}: at time {run.time:.6g} ({int(100 * run.share)}%)"
        for run in status.saved
    ]:
        yield f"Saved part of the way:\n{listed(saved, MOST_LISTED)}"
    if status.failures:
        yield errors.list_failures(status.failures)


def _precision_lines(status: Status) -> Iterator[str]:
    precise, points = len(status.points_that_are(True)), len(status.verdicts)
    goal = f" ({status.precision})" if status.precision else ""
    yield f"Precise points: {precise:,} of {points:,}{goal}."
    for verdict, heading in ((False, "Stopped by run.realisations"), (None, "Not ended yet")):
        if found := [
            f"{name_point(point)}{': ' * bool(point)}{done:,} realisations"
            for point, done in status.points_that_are(verdict)
        ]:
            yield f"{heading}:\n{listed(found, MOST_LISTED)}"


def _document(status: Status) -> dict[str, Any]:
    def plain(labels: Mapping[str, float]) -> dict[str, Any]:
        return {dim: value if math.isfinite(value) else str(value) for dim, value in labels.items()}

    def points(verdict: bool | None) -> list[dict[str, Any]]:
        return [{"point": plain(p), "done": done} for p, done in status.points_that_are(verdict)]

    document: dict[str, Any] = {
        "finished": status.is_finished,
        "running": status.holder is not None,
        "done": sum(status.done.values()),
        "total": status.each * len(status.done),
        "cpu_time": status.cpu_time,
        "gaps": [
            {"point": plain(status.labels(place)), "done": count, "total": status.each}
            for place, count in status.done.items()
            if count < status.each
        ],
        "checkpoints": [{**s._asdict(), "point": plain(s.point)} for s in status.saved],
        "missing": [f.name for f in status.faults if f.is_absence],
        "damaged": [f.name for f in status.faults if not f.is_absence],
        "failures": [
            {"point": plain(f.point), "realisation": f.realisation, "message": f.message}
            for f in status.failures
        ],
    }
    if status.store.is_ragged:
        document["gaps"] = [gap | {"total": None} for gap in points(None)]
        document["total"] = document["done"] if status.is_finished else None
        document |= {"precise": points(True), "imprecise": points(False)}
    return document
