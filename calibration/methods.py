"""The approximations that can be compared, and which of them apply to a study."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import Number
from thetasweep.models.process.movement import movements
from thetasweep.models.process.netting import netted_hops, netted_pairs
from thetasweep.models.study import Study

THETAS = (0.0, 1.0, 2.0, 5.0, 8.0, 10.0, 15.0, 20.0, 50.0, 100.0)
SSA, KEEP, DROP = "ssa", "keep", "drop"


@dataclass(frozen=True)
class Method:
    """A value of `run.noise`, or of `run.method` if it takes steps."""

    words: str
    steps: bool = False  # they end at the recorded times, and save time without saving events
    reads_passages: bool = True  # its paths depend on the first passages and first times recorded
    least_theta: float = 0.0  # a lower Θ acts as this
    moves_hops: bool = False  # in bulk, so that it needs some, and Θ applies to reactions only
    joined_by: str = ""  # the rule of netting that is tried on top of it


METHODS = {
    DROP: Method("the paper's rule", reads_passages=False),
    KEEP: Method("strides", least_theta=1.0),
    "split": Method("splitting", steps=True, moves_hops=True, joined_by=KEEP),
    "tau": Method("leaping", steps=True),
}


@dataclass(frozen=True)
class Approximation:
    """A candidate's settings. The defaults are the exact process."""

    theta: float = math.inf
    noise: str = KEEP
    method: str = SSA

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Approximation:
        return cls(settings["run.theta"], settings["run.noise"], settings["run.method"])

    @property
    def settings(self) -> dict[str, Any]:
        return {"run.theta": self.theta, "run.noise": self.noise, "run.method": self.method}

    @property
    def names(self) -> list[str]:
        """The rows of METHODS that are at work: none in the exact process."""
        return [self.method] * (self.method != SSA) + [self.noise] * (self.theta < math.inf)

    @property
    def label(self) -> str:
        return "+".join(self.names)

    @property
    def steps(self) -> bool:
        return any(METHODS[name].steps for name in self.names)

    @property
    def reads_passages(self) -> bool:
        return any(METHODS[name].reads_passages for name in self.names)

    @property
    def family(self) -> Approximation:
        """The settings that it shares with the candidates that can run in one sweep over Θ.

        Θ = inf runs apart, so that it is timed as a study without netting would be.
        """
        return self if self.theta == math.inf else replace(self, theta=1.0)

    def applied_to(self, study: Study) -> Study:
        run = replace(study.run, theta=Number(self.theta), noise=self.noise, method=self.method)
        return replace(study, run=run)


EXACT = Approximation()


def candidates(
    study: Study, methods: Sequence[str] | None, thetas: Sequence[float] | None
) -> tuple[list[Approximation], dict[str, str]]:
    """The distinct candidates, and the reason for each method that is left out."""
    own = Approximation(math.inf, study.run.noise, study.run.method)
    steps = own.steps if methods is None else any(METHODS[name].steps for name in methods)
    finite = [theta for theta in thetas or THETAS if theta < math.inf]
    if not (finite or steps):
        raise StudyError("thetas: inf is the exact process itself; give a finite Θ")
    asked, skipped = [], {}
    if methods is None:
        if own.steps and (reason := _why_no_effect(own.method, study)):
            skipped[own.method], own = reason, replace(own, method=SSA)
        asked = [replace(own, theta=theta) for theta in finite]
        if not thetas or math.inf in thetas:
            asked.append(Approximation(method=own.method))
    for name in methods or ():
        no_theta = "" if finite or METHODS[name].steps else "no finite Θ was given"
        if reason := _why_no_effect(name, study) or no_theta:
            skipped[name] = reason
            continue
        for approximation in _tried(name, finite, study):
            try:
                approximation.applied_to(study)
            except StudyError as refusal:
                skipped.setdefault(approximation.label, str(refusal))
            else:
                asked.append(approximation)
    raised = (replace(a, theta=max(a.theta, METHODS[a.noise].least_theta)) for a in asked)
    return [a for a in dict.fromkeys(raised) if a.names], skipped


def _tried(name: str, thetas: Sequence[float], study: Study) -> Iterator[Approximation]:
    method = METHODS[name]
    if not method.steps:
        yield from (Approximation(theta, name) for theta in thetas)
        return
    if method.joined_by and _can_net(study, hops=not method.moves_hops):
        yield from (Approximation(theta, method.joined_by, name) for theta in thetas)
    yield Approximation(method=name)


def _why_no_effect(name: str, study: Study) -> str:
    """Why a method would change nothing in a study, if so."""
    model, method = study.model, METHODS[name]
    if not (method.steps or _can_net(study, hops=True)):
        return f'nothing in this study is netted under net = "{study.run.net}"'
    return "nothing in this study diffuses" if method.moves_hops and not movements(model) else ""


def _can_net(study: Study, hops: bool) -> bool:
    model, scope = study.model, study.run.net
    return bool(netted_pairs(model, scope) or (hops and netted_hops(model, scope)))
