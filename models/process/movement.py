"""How each species moves: one law for its rate across an edge, whatever the study wrote."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.species import Species, Transport
from thetasweep.models.expression.enclosure import Interval, enclose
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.factors import joined
from thetasweep.models.expression.nodes import (
    STEP_NAMES,
    Call,
    Expression,
    Name,
    Number,
    SiteArray,
    functions,
    names,
    substitute,
)
from thetasweep.models.expression.parser import parse_expression
from thetasweep.models.space.edges import Edges

_ZERO = Number(0.0)
# The rate of Scharfetter and Gummel, where d is D / h², and u is the velocity along the step over
# h. Below the threshold the quotient would lose its digits, and its series is right to 1e-11.
_DRIFT = "if(abs(u) <= 1e-5 * d, d + u / 2, u / (1 - exp(-u / d)))"
# The rate through an interface whose own rates are p, and q back, with one flux on both sides. A
# particle may `come` to it from its site, `retreat` to that site, and `leave` it on the far side.
_SERIES = """if(p and come and leave,
    p * (come * leave) / (retreat * leave + (p * leave + q * retreat)), 0)"""


@dataclass(frozen=True, eq=False)
class Movement:
    law: Expression  # one particle's rate across an edge, before the edge's weight; expanded
    explicit_edges: Edges | None  # of a graph or a surface. None stands for the lattice's own
    is_plain: bool  # only `diffusion`, on all of the lattice's own edges
    is_even: bool  # both directions of every edge have the same fixed rate


def moves(model: ModelDescription, species: Species) -> bool:
    laws = (species.diffusion, *species.drift, species.hop or _ZERO)
    is_transported = any(species.name in transport.species for transport in model.transport)
    return bool(model.shape) and (is_transported or any(law != _ZERO for law in laws))


def movements(model: ModelDescription) -> Mapping[str, Movement]:
    """The Movement of each species that moves, in the model's order."""
    if "_movements" not in vars(model):
        found = {s.name: _movement(model, s) for s in model.species if moves(model, s)}
        explicit = [m.explicit_edges for m in found.values() if m.explicit_edges]
        lists = [model.links] if model.graph else explicit
        if not any(edges.ends.size for edges in lists):  # as on the surface of a 1-D cell
            found = {name: m for name, m in found.items() if m.explicit_edges is None}
        vars(model)["_movements"] = found
    return vars(model)["_movements"]


def _movement(model: ModelDescription, species: Species) -> Movement:
    surface, sites = model.surface_of(species.name), model.sites_of(species.name)
    spacing = model.spacing if surface is None else 1.0
    if species.hop is not None:
        law = species.hop
        is_even = model.is_lattice_wide(law) and not model.reads_time(law)
    else:
        law, is_even = _free_rate(model, species, spacing), not _speeds(species)
    is_plain = is_even and species.hop is None
    for transport in model.transport:
        if species.name in transport.species:
            law, is_plain = _across(model, species, transport, law, spacing), False
            is_even &= len(set(transport.permeability)) == 1
    if surface is not None or model.graph is not None:
        edges = model.links if surface is None else model.space.geometry.surface(surface).edges
        listed = edges.within(sites)
        is_even &= np.array_equal(*listed.weights)
        return Movement(model.expand(law), listed, False, is_even)
    if species.region is not None and not np.array_equal(sites, model.inside()):
        law, is_plain = formula("if(r and to(r), law, 0)", r=species.region, law=law), False
    return Movement(model.expand(law), None, is_plain, is_even)


def formula(text: str, **parts: Expression) -> Expression:
    """The expression in `text`, with these expressions in place of its names."""
    return substitute(parse_expression(text), parts)


def _over(value: Expression, divisor: float) -> Expression:
    return value if divisor == 1 else Call("div", (value, Number(divisor)))


def _speeds(species: Species) -> list[tuple[str, Expression]]:
    return [pair for pair in zip(STEP_NAMES, species.drift, strict=False) if pair[1] != _ZERO]


def _free_rate(model: ModelDescription, species: Species, spacing: float) -> Expression:
    """D at an edge is the harmonic mean of that at its ends, and v / D is their mean."""
    diffusion, mean = species.diffusion, "(v + to(v)) / 2"
    if not model.is_lattice_wide(diffusion):
        diffusion = formula("2 / (1 / D + 1 / to(D))", D=diffusion)
        mean = f"if(D and to(D), (v * to(D) + to(v) * D) / (D + to(D)), {mean})"
    terms = []
    for step, speed in _speeds(species):
        text = "step * v" if model.is_lattice_wide(speed) else f"if(step, step * ({mean}), 0)"
        terms.append(formula(text, step=Name(step), v=speed, D=species.diffusion))
    return _rate(_over(diffusion, spacing**2), terms, spacing)


def _rate(diffusive: Expression, velocities: list[Expression], spacing: float) -> Expression:
    if not velocities:
        return diffusive
    return formula(_DRIFT, d=diffusive, u=_over(joined("add", velocities), spacing))


def _half_rate(species: Species, spacing: float, *, far: bool, sign: str = "") -> Expression:
    """The rate over the half of an edge that lies in one of its sites, along the step or back."""
    read = "to(value)" if far else "value"
    terms = [
        formula(f"if(step, {sign}step * {read}, 0)", step=Name(step), value=speed)
        for step, speed in _speeds(species)
    ]
    return _rate(_over(formula(read, value=species.diffusion), spacing**2 / 2), terms, spacing)


def _across(
    model: ModelDescription,
    species: Species,
    transport: Transport,
    other: Expression,
    spacing: float,
) -> Expression:
    """The flux is permeability × area × concentration, so the rate is that × area / volume.

    That is the concentration at the interface, which a particle reaches over half an edge.
    """
    faces = model.space.geometry.faces(*transport.between) / spacing ** len(model.shape)
    share: Expression | None = None
    for step, areas in reversed(list(zip(map(Name, STEP_NAMES), faces, strict=False))):
        own = formula("if(step > 0, face, to(face))", step=step, face=SiteArray(areas))
        share = own if share is None else Call("if", (step, own, share))
    assert share is not None
    (a, b), (out, back) = map(Name, transport.between), transport.permeability
    rate, reverse = (
        formula("if(a, first, second) * share", a=a, first=first, second=second, share=share)
        for first, second in ((out, back), (back, out))
    )
    if species.diffusion != _ZERO:
        rate = formula(
            _SERIES,
            p=rate,
            q=reverse,
            come=_half_rate(species, spacing, far=False),
            retreat=_half_rate(species, spacing, far=False, sign="-"),
            # With no way back, it cancels, and so it may be 0.
            leave=Call("if", (reverse, _half_rate(species, spacing, far=True), Number(1.0))),
        )
    return formula("if(a and to(b) or b and to(a), rate, other)", a=a, b=b, rate=rate, other=other)


class Hops:
    """A species' law on each of its edges. Arrays have two rows, as `Edges.weights` has.

    The law is cut into `parts`, each of which reads one site, and the `whole` that joins them.
    """

    def __init__(self, model: ModelDescription, name: str, law: Expression | None = None) -> None:
        movement = movements(model)[name]
        self.law, self.shape = law or movement.law, model.shape
        self.edges = movement.explicit_edges or model.links.within(model.sites_of(name))
        self.steps: dict[str, np.ndarray] = {}
        for axis, step in enumerate(STEP_NAMES):
            if step in names(self.law) - model.own_names:
                self.steps[step] = np.array([[1.0], [-1.0]]) * (self.edges.axes == axis)
        self.parts: dict[tuple[Expression, bool], str] = {}  # and whether it is read at the far end
        self.whole = self._cut(self.law)

    def _cut(self, node: Expression) -> Expression:
        is_far = isinstance(node, Call) and node.function == "to"
        if isinstance(node, Call) and is_far:
            (node,) = node.arguments
        elif "to" in functions(node) or not names(node).isdisjoint(self.steps):
            if not isinstance(node, Call):
                return node
            return Call(node.function, tuple(map(self._cut, node.arguments)))
        return Name(self.parts.setdefault((node, is_far), f"part {len(self.parts)}"))

    def _at_ends(self, value: np.ndarray, is_far: bool) -> np.ndarray:
        """A value in each site, as two rows of values at the edges' ends. Leading axes are kept."""
        before = np.shape(value)[: -len(self.shape)]
        flat = np.broadcast_to(value, (*before, *self.shape)).reshape(*before, -1)
        return flat[..., self.edges.ends[::-1] if is_far else self.edges.ends]

    def _weighted(self, law: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(self.edges.weights > 0, law * self.edges.weights, 0.0)

    def rates(self, value: Callable[[Expression], np.ndarray]) -> np.ndarray:
        """One particle's rates, given a way to find an expression's value in each site."""
        parts = {name: self._at_ends(value(part), far) for (part, far), name in self.parts.items()}
        return self._weighted(evaluate(self.whole, self.steps | parts))

    def bounds(self, bounds: Callable[[Expression], Interval]) -> Interval:
        """The least and the most that the rates can be."""
        ranges = {}
        for (part, far), name in self.parts.items():
            low, high = bounds(part)
            ranges[name] = self._at_ends(low, far), self._at_ends(high, far)
        low, high = enclose(self.whole, self.steps, ranges)
        return self._weighted(low), self._weighted(high)
