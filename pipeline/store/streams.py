"""What may be simulated for a store whose random streams are of another version.

More realisations may be added if they come from the same process. A lost one can be restored only
if it would have the same random numbers too.
"""

from __future__ import annotations

import json
import re
from typing import Any

from thetasweep.kernels.batch import STREAM_VERSION
from thetasweep.pipeline.store.layout import Store


def other_process(store: Store) -> str:
    """Why this release might sample another process for the store's study, if it might."""
    study = _of_known_version(store)
    return "" if study and not _was_corrected(study) else _other_version(store)


def other_numbers(store: Store) -> str:
    """Why it might give the study other numbers than the store holds, if it might."""
    study = _of_known_version(store)
    return other_process(store) if study and _ran_in_lanes(study) else _other_version(store)


def _other_version(store: Store) -> str:
    version = store.attributes["stream_version"]
    if version == STREAM_VERSION:
        return ""
    return f"its random streams are of version {version}, and this release's of {STREAM_VERSION}"


def _of_known_version(store: Store) -> dict[str, Any] | None:
    known = (store.attributes["stream_version"], STREAM_VERSION) == (1, 2)
    return json.loads(store.attributes["study"]) if known else None


def _words(part: Any) -> set[str]:
    return set(re.findall(r"\w+", json.dumps(part)))


def _was_corrected(study: dict[str, Any]) -> bool:
    """Version 2 differs in leaping, in what follows a parameter that is set, in x and in tanh."""
    words = _words({**study, "title": ""})
    is_rounded = study.get("lattice", {}).get("spacing", 1) * 1024 % 1
    return bool(
        study["run"].get("method") == "tau"
        or any(set(event["set"]) - set(study["species"]) for event in study.get("events", []))
        or "tanh" in words
        or (is_rounded and words & {"x", "y", "z"})
    )


def _ran_in_lanes(study: dict[str, Any]) -> bool:
    """The lanes have kept their numbers, and thinning has not."""
    species, reactions = study["species"], study["reactions"]
    clocks = [event.get("rate") for event in study.get("events", [])]
    return not (
        study.get("lattice")
        or len(reactions) > 40
        or len(species) > 32
        or any(one.get("hold") for one in species.values())
        or study["run"].get("method") == "tau"
        or study.get("inputs")
        or "time" in _words([reactions, study.get("observables"), clocks])
    )
