"""What may be simulated for a store whose random streams are of an earlier version.

More realisations may be added if they come from the same process. A lost one can be restored only
if it would have the same random numbers too. `VERSIONS` has a row for each rise of the version.
"""

import json
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from thetasweep.kernels.batch import STREAM_VERSION
from thetasweep.models.checks.fractions import rounds_at_random
from thetasweep.models.errors import StudyError
from thetasweep.models.process.netting import netted_pairs
from thetasweep.models.study import Study
from thetasweep.models.study_file.load import load_stored
from thetasweep.pipeline.store.format.layout import Store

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


def _loaded(study: Document) -> Study | None:
    """Without its table of samples, which is stored apart. None if it is then refused."""
    sweep = {key: values for key, values in study["sweep"].items() if key != "sample"}
    try:
        return load_stored({**study, "sweep": sweep})
    except StudyError:
        return None


def _rounds_at_random(study: Document) -> bool:
    sampled = study["sweep"].get("sample", {}).get("columns", ())
    return (loaded := _loaded(study)) is None or rounds_at_random(loaded, sampled)


def _diffuses_through_a_wall(study: Document) -> bool:
    walls = [wall for wall in study.get("transport", ()) if any(wall["permeability"])]
    return any(study["species"][name]["diffusion"] for wall in walls for name in wall["species"])


def _has_uneven_drift_and_diffusion(study: Document) -> bool:
    if not any("drift" in species for species in study["species"].values()):
        return False
    if (loaded := _loaded(study)) is None:
        return True
    is_even = loaded.model.is_lattice_wide
    return any(
        not is_even(s.diffusion) and not all(map(is_even, s.drift)) for s in loaded.model.species
    )


def _opposes_a_rate_in_time(study: Document) -> bool:
    if "lattice" not in study or not (_uses(study, "time") or study.get("inputs")):
        return False
    if (loaded := _loaded(study)) is None:
        return True
    model, pairs = loaded.model, netted_pairs(loaded.model, loaded.run.scope)
    paired = (model.reactions[r] for pair in pairs for r in (*pair.forward, *pair.backward))
    return any(model.reads_time(model.law_of(reaction)) for reaction in paired)


def _has_occupancy_in_a_region(study: Document) -> bool:
    names = study["record"].get("occupancy", {}).get("of", ())
    return any("region" in study["species"][name] for name in names)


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
            "the rounding of fractions of a copy": _rounds_at_random,
            "a reaction on a lattice whose opposite reads the time": _opposes_a_rate_in_time,
            "transport": _diffuses_through_a_wall,
            "drift where it and diffusion both vary": _has_uneven_drift_and_diffusion,
            "wave_speed": lambda study: "wave_speed" in study["record"],
            "the occupancy of a species in a region": _has_occupancy_in_a_region,
        },
        keeps_numbers=lambda study: study["run"].get("noise") != "keep",
    ),
}


def other_process(store: Store) -> str:
    """Why this release might simulate a different process for the store's study, or ""."""
    return _difference(store, same_numbers=False)


def other_numbers(store: Store) -> str:
    """Why this release might not repeat the store's values bit for bit, or ""."""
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
