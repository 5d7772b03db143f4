"""The paper's claims, and the one rule that judges them all.

A claim is a range in which some measures must lie. It holds if every 95% confidence interval lies
inside the range. It differs if one lies wholly outside, once widened for the number of measures
(Bonferroni). Otherwise there are too few runs to tell. So noise alone can prove no agreement.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from thetasweep.studies.paper.measures import Measure, scientific

HOLDS, DIFFERS, UNDECIDED = "holds", "differs", "too few runs to tell"

# What the paper's words are taken to mean, in per cent.
SAME = 1  # a mean that it says is the same by construction
CLOSE_MEAN = 5  # means that agree
CLOSE_SD = 10  # standard deviations that agree
ABOUT = 10  # a number that it gives as approximate
SPEED_UP = 50  # a gain in speed, which also depends on the machine and the program


@dataclass(frozen=True)
class Claim:
    figure: str
    statement: str
    paper: str  # the paper's own number or words
    quantity: str  # what is measured
    measures: Mapping[str, Measure]  # by a label, which is empty if there is only one
    accepted: tuple[float, float]
    unit: str = "%"
    why: str = ""  # what is known of the cause, shown if the claim differs

    @property
    def verdict(self) -> str:
        return verdict(self.measures.values(), self.accepted)

    @property
    def rule(self) -> str:
        low, high = (
            scientific(end) if 1e4 <= end < math.inf else f"{end:g}{self.unit}".replace("-", "−")
            for end in self.accepted
        )
        if self.accepted[0] == -self.accepted[1]:
            return f"within ±{high}"
        if math.isinf(self.accepted[1]):
            return f"above {low}"
        return f"below {high}" if math.isinf(self.accepted[0]) else f"from {low} to {high}"

    def row(self, study: str) -> dict[str, Any]:
        """The claim as it stands in the report and in verdicts.json."""
        signed = self.unit == "%" and self.accepted[0] <= 0
        texts = {label: m.text(self.unit, signed) for label, m in self.measures.items()}
        return {
            "study": study,
            "figure": self.figure,
            "claim": self.statement,
            "paper": self.paper,
            "quantity": self.quantity,
            "ours": "; ".join(f"{label}: {t}" if label else t for label, t in texts.items()),
            "rule": self.rule,
            "verdict": self.verdict,
            "why": self.why if self.verdict == DIFFERS else "",
            "accepted": [_number(end) for end in self.accepted],
            "unit": self.unit.strip(),
            "measures": [
                {
                    "label": label,
                    "value": _number(measure.value),
                    "standard_error": _number(measure.error),
                    "interval": [_number(end) for end in measure.interval()],
                }
                for label, measure in self.measures.items()
            ],
        }


def verdict(measures: Collection[Measure], accepted: tuple[float, float]) -> str:
    low, high = accepted
    if all(low <= start and end <= high for start, end in (m.interval() for m in measures)):
        return HOLDS
    widened = (measure.interval(1 - 0.05 / len(measures)) for measure in measures)
    return DIFFERS if any(end < low or start > high for start, end in widened) else UNDECIDED


def within(margin: float) -> tuple[float, float]:
    return -margin, margin


def near(value: float, margin: float) -> tuple[float, float]:
    return value * (1 - margin / 100), value * (1 + margin / 100)


def above(value: float) -> tuple[float, float]:
    return value, math.inf


def below(value: float) -> tuple[float, float]:
    return -math.inf, value


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None  # JSON has no inf or NaN
