"""Checkpoints: batches that were saved part of the way. Any of them may be deleted safely.

Each is two objects, named after the batch's first run. The first is the kernel's snapshot, which
has its own checksum. The second is a small label that says which runs it holds and how far they
have come.
"""

import json
import re
from dataclasses import dataclass, field

import numpy as np

from thetasweep.pipeline.errors import Damage
from thetasweep.pipeline.release import release
from thetasweep.pipeline.store.backend import PRIVATE, Backend, for_each
from thetasweep.pipeline.store.format import trailer
from thetasweep.pipeline.store.format.manifest import MALFORMED, ROOT
from thetasweep.pipeline.units import Block, Paused, RunKey, Span, Stage

FOLDER = f"{PRIVATE}/checkpoints"
FILE = re.compile(r"(c(?:\.\d+)+)\.(?:label|state)")


def name_of(first: RunKey) -> str:
    return ".".join(["c", *map(str, (*first.block.place, first.row, first.realisation))])


@dataclass(frozen=True)
class Checkpoints:
    backend: Backend
    store_id: str
    code: str = field(default_factory=release)

    @property
    def owner(self) -> str:
        """A checkpoint of another store or from other code is never used."""
        return f"{self.store_id} {self.code}"

    def listed(self) -> dict[str, Paused | None]:
        """Every checkpoint by name, without its snapshot. One that cannot be used is None."""
        files = map(FILE.fullmatch, self.backend.children(FOLDER))
        found = {file[1] for file in files if file}
        names = sorted(found, key=lambda name: list(map(int, name.split(".")[1:])))
        return dict(zip(names, for_each(self.backend, self.label, names), strict=True))

    def label(self, name: str) -> Paused | None:
        try:
            found = trailer.get(self.backend, f"{FOLDER}/{name}.label", self.store_id)
            if not found or (label := json.loads(found[0]))["owner"] != self.owner:
                return None
            block = Block(tuple(label["place"]), label["first_row"])
            span = Span(block, np.array(label["rows"]), range(*label["realisations"]))
            paused = Paused(span, label["runs"], Stage.from_plain(label["stage"]))
            return paused if name_of(paused.first) == name else None
        except (Damage, *MALFORMED):
            return None

    def state(self, name: str) -> bytes | None:
        return self.backend.get(f"{FOLDER}/{name}.state")

    def save(self, paused: Paused) -> None:
        assert paused.state is not None
        if self.backend.modified(ROOT) is None:  # a task that was stopped may outlive its store
            return
        span, key = paused.span, f"{FOLDER}/{name_of(paused.first)}"
        label = {
            "owner": self.owner,
            **span.block._asdict(),
            "rows": span.rows.tolist(),
            "realisations": [span.realisations.start, span.realisations.stop],
            "runs": paused.runs,
            "stage": paused.stage.to_plain(),
        }
        self.backend.put(f"{key}.state", paused.state)
        trailer.put(self.backend, f"{key}.label", json.dumps(label).encode(), self.store_id)

    def remove(self, name: str) -> None:
        for kind in ("label", "state"):
            self.backend.delete(f"{FOLDER}/{name}.{kind}")
