"""What may be simulated for a store whose random streams are of an earlier version.

More realisations may be added if they come from the same process. A lost one can be restored only
if it would have the same random numbers too. `VERSIONS` has a row for each rise of the version.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from thetasweep.kernels.batch import STREAM_VERSION
from thetasweep.pipeline.store.layout import Store

Document = dict[str, Any]  # a study in its stored form


def may_net(study: Document) -> bool:
    """Whether Θ may be finite at some point."""
    sweep = study["sweep"]
    if "theta" in sweep.get("sample", {}).get("columns", ()):
        return True
    return set(sweep.get("theta", [study["run"]["theta"]])) != {"inf"}


def _words(part: Any) -> set[str]:
    return set(re.findall(r"\w+", json.dumps(part)))


def _uses(study: Document, *words: str) -> bool:
    return not _words({**study, "title": ""}).isdisjoint(words)


def _sets_a_parameter(study: Document) -> bool:
    return any(set(event["set"]) - set(study["species"]) for event in study.get("events", []))


def _reads_rounded_positions(study: Document) -> bool:
    return bool(study.get("lattice", {}).get("spacing", 1) * 1024 % 1) and _uses(study, *"xyz")


def _ran_in_lanes(study: Document) -> bool:
    species, reactions = study["species"], study["reactions"]
    clocks = [event.get("rate") for event in study.get("events", [])]
    return not (
        study.get("lattice")
        or len(reactions) > 40
        or len(species) > 32
        or any(one.get("hold") for one in species.values())
        or study.get("inputs")
        or "time" in _words([reactions, study.get("observables"), clocks])
    )


def _takes_strides(study: Document) -> bool:
    return study["run"].get("noise") == "keep" and may_net(study)


@dataclass(frozen=True)
class Version:
    """How a version differs from the one before it."""

    corrected: Mapping[str, Callable[[Document], bool]]  # each part, and whether a study has it
    keeps_numbers: Callable[[Document], bool]  # of a study that has none of those


VERSIONS = {
    2: Version(
        {
            "leaping": lambda study: study["run"].get("method") == "tau",
            "what follows a parameter that an event sets": _sets_a_parameter,
            "tanh": lambda study: _uses(study, "tanh"),
            "the rounding of x, y and z": _reads_rounded_positions,
        },
        keeps_numbers=_ran_in_lanes,
    ),
    3: Version(
        {
            "leaping": lambda study: study["run"].get("method") == "tau",
            "splitting": lambda study: study["run"].get("method") == "split",
            "the length of strides": _takes_strides,
        },
        keeps_numbers=lambda study: study["run"].get("noise") != "keep",
    ),
}


def other_process(store: Store) -> str:
    """Why this release might sample another process for the store's study, if it might."""
    return _difference(store, same_numbers=False)


def other_numbers(store: Store) -> str:
    """Why it might give the study other numbers than the store holds, if it might."""
    return _difference(store, same_numbers=True)


def _difference(store: Store, same_numbers: bool) -> str:
    version = store.attributes["stream_version"]
    if version == STREAM_VERSION:
        return ""
    reason = f"its random streams are of version {version}, and this release's of {STREAM_VERSION}"
    if version + 1 not in VERSIONS or version > STREAM_VERSION:
        return reason
    study = json.loads(store.attributes["study"])
    since = [VERSIONS[later] for later in range(version + 1, STREAM_VERSION + 1)]
    parts = [part for later in since for part, has in later.corrected.items() if has(study)]
    if parts:
        return f"{reason}, which has corrected {' and '.join(dict.fromkeys(parts))}"
    return reason if same_numbers and not all(v.keeps_numbers(study) for v in since) else ""
