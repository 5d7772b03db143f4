"""The images, the verdicts and the page that holds them all."""

import base64
import importlib.metadata
import json
import os
import platform
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

import thetasweep as ts
from thetasweep.analysis import figure_style
from thetasweep.studies.paper import STUDIES, claims
from thetasweep.studies.paper.exhibits import Section
from thetasweep.studies.paper.runner import Runner

_COLUMNS = ("Figure", "Claim", "Paper", "Ours", "Holds if", "Verdict")


def reproduce(runner: Runner, out: Path, only: Sequence[str] = ()) -> list[Path]:
    """Run the studies, write figures/, the verdicts and the report, and return their paths."""
    _claim_folder(out)
    with figure_style():
        sections = {
            name: importlib.import_module(f"{__package__}.{module}").reproduce(runner)
            for name, module in STUDIES.items()
            if not only or name in only
        }
        return _write(sections, runner, out)


def _claim_folder(out: Path) -> None:
    """Refuse, before the long wait, a folder in which another's files would be replaced."""
    marker = out / ".thetasweep-paper"
    for name in ("figures", "verdicts.json", "verdicts.md", "report.html"):
        if (out / name).exists() and not marker.exists():
            raise ts.StudyError(
                f"{out / name} exists and thetasweep did not write it: choose another folder"
            )
    try:
        (out / "figures").mkdir(parents=True, exist_ok=True)
        marker.touch()
    except OSError as error:
        raise ts.StudyError(f"cannot write into {out}: {error.strerror}") from None


def _write(sections: Mapping[str, Section], runner: Runner, out: Path) -> list[Path]:
    rows = [
        claim.row(name)
        for name, section in sections.items()
        for claim in sorted(section.claims, key=lambda claim: _order(claim.figure))
    ]
    images = _save_images(sections, out / "figures")
    tally = Counter(row["verdict"] for row in rows)
    summary = {v: tally[v] for v in (claims.HOLDS, claims.DIFFERS, claims.UNDECIDED)}
    provenance = _provenance(runner)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = Path(__file__).with_name("report.html").read_text("utf-8")
    page = environment.from_string(template).render(
        sections=sections,
        rows=rows,
        images=images,
        summary=summary,
        columns=_COLUMNS,
        margins=claims,
        runner=runner,
        provenance=provenance,
    )
    files = {
        "verdicts.json": json.dumps(rows, indent=2, ensure_ascii=False, allow_nan=False) + "\n",
        "verdicts.md": _markdown(rows, summary, provenance),
        "report.html": page,
    }
    for name, text in files.items():
        (out / name).write_text(text, "utf-8")
    return [out / name for name in ("figures", *files)]


def _order(figure: str) -> tuple[int, str]:
    """The main figures, the table, the supplement, and then what goes past the paper."""
    kind, number = figure.split()
    return {"S": 2, "E": 3}.get(number[0], int(kind == "Table")), number


def _save_images(sections: Mapping[str, Section], folder: Path) -> dict[str, tuple[str, int]]:
    """Save PNG and PDF files. Return each PNG in base 64, and its width on a page in pixels."""
    images = {}
    for exhibit in (exhibit for section in sections.values() for exhibit in section.exhibits):
        path = folder / f"{exhibit.stem}.png"
        exhibit.figure.savefig(path, dpi=200)
        exhibit.figure.savefig(path.with_suffix(".pdf"), dpi=300, metadata={"CreationDate": None})
        width = round(100 * exhibit.figure.get_figwidth())
        images[exhibit.name] = base64.b64encode(path.read_bytes()).decode(), width
    return images


def _provenance(runner: Runner) -> str:
    events, seconds = (sum(store[key] for store in runner.ledger) for key in ("events", "cpu_time"))
    size = "fewer realisations than the paper" if runner.quick else "the paper's realisations"
    return (
        f"thetasweep {importlib.metadata.version('thetasweep')}, with {size}: {events / 1e9:.3g} "
        f"billion events in {seconds:,.0f} CPU seconds. Written on {_processor()} "
        f"({os.cpu_count()} logical cores) with Python {platform.python_version()}."
    )


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.+)", info.read_text()) if info.exists() else None
    return match[1] if match else platform.processor() or platform.machine()


def _markdown(rows: Sequence[dict[str, Any]], summary: Mapping[str, int], provenance: str) -> str:
    counts = "; ".join(f"{verdict}: {count}" for verdict, count in summary.items())
    table = [_COLUMNS, ("---",) * len(_COLUMNS)]
    for row in rows:
        verdict = f"**{row['verdict']}**" + (f". {row['why']}" if row["why"] else "")
        ours = f"*{row['quantity']}*<br>" + row["ours"].replace("; ", "<br>")
        table.append((row["figure"], row["claim"], row["paper"], ours, row["rule"], verdict))
    lines = [provenance, "", f"{len(rows)} claims ({counts}).", ""]
    return "\n".join(lines + [f"| {' | '.join(cells)} |" for cells in table]) + "\n"
