"""What bioscrape means by a file beyond its SBML: copies, delays and when a rule applies."""

import re

import libsbml

from thetasweep.models.errors import StudyError

# For each type of delay, its arguments in the order of our draw's.
DELAYS = {"none": (), "fixed": ("delay",), "gaussian": ("mean", "std"), "gamma": ("k", "theta")}


def take_as_copies(model: libsbml.Model) -> None:
    """It writes copies as concentrations in a microlitre, and laws that ignore that volume."""
    if model.getId().startswith("bioscrape_generated_model") and model.getNumCompartments() == 1:
        model.getCompartment(0).setSize(1)
        model.unsetSubstanceUnits()
        model.unsetExtentUnits()


def delay_settings(reaction: libsbml.Reaction) -> dict[str, str]:
    """The `type`, the delayed `reactants` and `products` and the arguments, or nothing."""
    settings = _settings(reaction, "DelayType")
    if settings is None:
        return {}
    kind = settings["type"] = settings.get("type", "").lower()
    if kind not in DELAYS:
        raise StudyError(
            f"its bioscrape delay has the type '{kind}'; known are {', '.join(DELAYS)}"
        )
    for key in sorted(settings.keys() - {"type", "reactants", "products", *DELAYS[kind]}):
        raise StudyError(f"its bioscrape delay has the unknown setting '{key}'")
    for key in DELAYS[kind]:
        if not settings.get(key):
            raise StudyError(f"its bioscrape delay has no '{key}'")
    return settings


def applies_only_at_start(rule: libsbml.Rule) -> bool:
    frequency = (_settings(rule, "BioscrapeRule") or {}).get("rule_frequency", "repeated")
    if frequency not in ("start", "repeat", "repeated"):
        raise StudyError(
            f"the rule for '{rule.getVariable()}' has bioscrape's rule_frequency={frequency}, and "
            "only start and repeated are supported; write it as an event"
        )
    return frequency == "start"


def _settings(element: libsbml.SBase, tag: str) -> dict[str, str] | None:
    found = re.search(rf"<(?:\w+:)?{tag}\b[^>]*(?<!/)>([^<]*)", element.getAnnotationString())
    return dict(word.partition("=")[::2] for word in found[1].split()) if found else None
