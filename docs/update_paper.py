"""Put the verdicts and main figures of a `thetasweep paper` run into the docs.

A run with --only refreshes those studies, and leaves the others as they are.
"""

import json
import re
import shutil
import sys
from pathlib import Path

from thetasweep.studies.paper import STUDIES
from thetasweep.studies.paper.claims import DIFFERS, HOLDS, UNDECIDED

DOCS = Path(__file__).parent
SHOWN = [*(f"Figure {n}" for n in range(1, 9)), "Table 1", "Figure E1", "Figure E2", "Figure E3"]
VERDICTS = (HOLDS, DIFFERS, UNDECIDED)


def tables_of(run: Path, studies: list[str]) -> dict[str, str]:
    """Each study's part of verdicts.md, whose rows belong to `studies` in turn."""
    provenance, _, table = (run / "verdicts.md").read_text("utf-8").strip().split("\n\n")
    if "with the paper's realisations" not in provenance:
        sys.exit(f"{run} holds a quick run: leave out --quick")
    heading, rule, *lines = table.splitlines()
    tables = dict.fromkeys(studies, f"From a run of {provenance}\n\n{heading}\n{rule}\n")
    for study, line in zip(studies, lines, strict=True):
        tables[study] += line + "\n"
    return tables


def update_verdicts(fresh: dict[str, str]) -> dict[str, str]:
    page = DOCS / "paper-verdicts.md"
    opening, *parts = re.split(r"\n## (.+)\n\n", page.read_text("utf-8"))
    tables = dict(zip(parts[::2], parts[1::2], strict=True)) | fresh
    tables = {study: tables[study] for study in STUDIES if study in tables}
    page.write_text(opening + "".join(f"\n## {s}\n\n{t}" for s, t in tables.items()), "utf-8")
    return tables


def image(name: str) -> str:
    return f"figures/{name.lower().replace(' ', '-')}.png"


def update_summary(tables: dict[str, str]) -> None:
    lines = [f"| study | {' | '.join(VERDICTS)} |", "|---|--:|--:|--:|"]
    for study, table in tables.items():
        counts = " | ".join(str(table.count(f"| **{verdict}**")) for verdict in VERDICTS)
        lines.append(f"| [{study}](paper-verdicts.md#{study}) | {counts} |")
    figures = [f"### {n}\n\n![{n}]({image(n)})\n" for n in SHOWN if (DOCS / image(n)).exists()]
    page = DOCS / "paper.md"
    text = page.read_text("utf-8").partition("## Figures\n")[0]
    text = re.sub(r"\| study \| holds .*\n(\|.*\n)+", "\n".join(lines) + "\n", text)
    page.write_text("\n".join([text + "## Figures\n", *figures]), "utf-8")


def main(run: Path) -> None:
    rows = json.loads((run / "verdicts.json").read_text("utf-8"))
    tables = update_verdicts(tables_of(run, [row["study"] for row in rows]))
    for name in {row["figure"] for row in rows}.intersection(SHOWN):
        shutil.copyfile(run / image(name), DOCS / image(name))
    update_summary(tables)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python docs/update_paper.py DIR")
    main(Path(sys.argv[1]))
