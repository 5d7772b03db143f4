"""Put the verdicts and main figures of a full `thetasweep paper` run into paper.md."""

import json
import shutil
import sys
from pathlib import Path

DOCS = Path(__file__).parent
LAST_KEPT = "rewrites the rest of this page from its folder.\n"
SHOWN = [*(f"Figure {n}" for n in range(1, 9)), "Table 1", "Figure E1", "Figure E2"]


def main(run: Path) -> None:
    verdicts = (run / "verdicts.md").read_text("utf-8")
    judged = {row["figure"] for row in json.loads((run / "verdicts.json").read_text("utf-8"))}
    if "with the paper's realisations" not in verdicts or not judged.issuperset(SHOWN):
        sys.exit(f"{run} holds no full run: leave out --quick and --only")
    parts = [f"\nFrom `thetasweep paper --out DIR`, by {verdicts}"]
    (DOCS / "figures").mkdir(exist_ok=True)
    for name in SHOWN:
        image = f"figures/{name.lower().replace(' ', '-')}.png"
        shutil.copyfile(run / image, DOCS / image)
        parts.append(f"### {name}\n\n![{name}]({image})\n")
    page = DOCS / "paper.md"
    kept, marker, _ = page.read_text("utf-8").partition(LAST_KEPT)
    page.write_text(kept + marker + "\n".join(parts), "utf-8")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: python docs/update_paper.py DIR")
    main(Path(sys.argv[1]))
