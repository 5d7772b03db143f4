"""Checks an expression's value at every point of a sweep and in every site."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from thetasweep.models.description.model import parameter_values
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.description.sweep import parameter_of
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.functions import DRAWS
from thetasweep.models.expression.nodes import (
    STEP_NAMES,
    Call,
    Expression,
    Number,
    SiteArray,
    functions,
    names,
    walk,
)
from thetasweep.models.expression.ordering import in_order
from thetasweep.models.process.movement import Hops, movements
from thetasweep.models.process.requirements import Requirement
from thetasweep.models.space.lattice import site_values

_BLOCK = 2**20  # values evaluated at once
# Points × sites checked for one expression. Past this, the extremes of each key and a spread of
# the other points stand for all, and the simulator catches the rest.
_MOST_CHECKED = 2**25
EVERYWHERE = Number(1.0)


class Constraint(NamedTuple):
    holds: Callable[[np.ndarray], np.ndarray]
    demand: str
    if_negative: str = ""  # advice


NUMBER = Constraint(lambda v: ~np.isnan(v), "be a number")


def both(*selections: Expression | None) -> Expression:
    given = [selection for selection in selections if selection is not None]
    return Call("and", (EVERYWHERE, *given)) if given else EVERYWHERE


def negation(selection: Expression) -> Expression:
    return Call("not", (selection,))


def largest(values: np.ndarray | np.bool_) -> tuple[np.intp, ...]:
    """The index of the first of the greatest values: among booleans, of the first true one."""
    return np.unravel_index(values.argmax(), values.shape)


class _Points(NamedTuple):
    """Some points: the names' values, with the point as their first axis, and their labels."""

    values: dict[str, np.ndarray]
    labels: dict[str, np.ndarray]


class Checker:
    """Evaluates a study's expressions before it runs, some points at a time to bound memory."""

    def __init__(self, study: StudyDescription) -> None:
        self.model = model = study.model
        self.columns = study.sweep.columns
        self.lengths = {dimension: len(values) for dimension, values in study.sweep.items()}
        self.swept = model.followers(study.sweep.parameters)
        self.swept_reads = {name: model.parameter_reads[name] for name in self.swept}
        self.fixed = {**site_values(model.lattice), **parameter_values(model)}
        self.steps = set(STEP_NAMES) - model.own_names
        self.unknowable = model.followers(model.vary) | model.changing_names | self.steps
        self.inside = model.inside()
        self.walls = not self.inside.all()
        self.done: set[tuple[object, ...]] = set()

    def knowable(self, expression: Expression) -> bool:
        """Whether the value is known before a run: it reads no count, time, draw or other site."""
        expression = self.model.expand(expression)
        called = functions(expression) & {*DRAWS, "sum", "increase", "neighbours", "to"}
        return not called and names(expression).isdisjoint(self.unknowable)

    def blocks(self, expression: Expression) -> Iterator[_Points]:
        """The points along the dimensions that the expression depends on."""
        expression = self.model.expand(expression)
        read = names(expression)
        order = in_order(self.swept_reads, read)
        keys = [k for k in self.columns if k != "theta" and parameter_of(k) in order]
        dimensions = list(dict.fromkeys(self.columns[key][0] for key in keys))
        fixed = {name: self.fixed[name] for name in read - self.swept if name in self.fixed}
        if not keys:
            yield _Points(fixed, {})
            return
        arrays = [node.values for node in walk(expression) if isinstance(node, SiteArray)]
        sites = math.prod(np.broadcast_shapes(*(a.shape for a in (*fixed.values(), *arrays))))
        points = self.points(keys, dimensions, max(_MOST_CHECKED // sites, 2))
        step = max(_BLOCK // sites, 1)
        for start in range(0, len(points), step):
            flat = points[start : start + step].reshape(-1, *[1] * self.inside.ndim)
            indices = np.unravel_index(flat.ravel(), [self.lengths[d] for d in dimensions])
            index = {d: i.reshape(flat.shape) for d, i in zip(dimensions, indices, strict=True)}
            labels = {key: self.columns[key][1][index[self.columns[key][0]]] for key in keys}
            swept = {parameter_of(key): value for key, value in labels.items()}
            values = {**self.fixed, **swept}
            for name in order:
                if name not in swept:
                    values[name] = evaluate(self.model.parameters[name], values)
            yield _Points(values, {**labels, **{d: i for d, i in index.items() if d == "sample"}})

    def points(self, keys: list[str], dimensions: list[str], most: int) -> np.ndarray:
        """Flat indices of every point, or of about `most` that include each key's extremes."""
        shape = [self.lengths[dimension] for dimension in dimensions]
        count = math.prod(shape)
        if count <= most:
            return np.arange(count)
        ends: dict[str, set[int]] = {dimension: set() for dimension in dimensions}
        for dimension, values in map(self.columns.__getitem__, keys):
            ends[dimension] |= {int(values.argmin()), int(values.argmax())}
        corners = np.ravel_multi_index(np.ix_(*map(sorted, ends.values())), shape).ravel()
        return np.union1d(corners[: max(most, 16)], np.linspace(0, count - 1, most).astype(int))

    def require(
        self,
        key: str,
        expression: Expression | None,
        rule: Constraint,
        sites: Expression = EVERYWHERE,
    ) -> None:
        """Refuse a value that breaks the rule in any of the `sites` that is not a wall."""
        if expression is None or (expression, rule.demand, sites) in self.done:
            return
        self.done.add((expression, rule.demand, sites))
        expression = self.model.expand(expression)
        # Most values are good everywhere, which is much cheaper to see without the selection.
        if not self.knowable(expression) or all(
            rule.holds(evaluate(expression, block.values)).all()
            for block in self.blocks(expression)
        ):
            return
        if not self.knowable(sites):
            return
        for block in self.blocks(both(expression, sites, self.mask())):
            value = evaluate(expression, block.values)
            bad = ~rule.holds(value) & self.selected(sites, block)
            if bad.any():
                first = largest(bad)
                local = not self.model.is_lattice_wide(expression)
                found = np.broadcast_to(value, bad.shape)[first]
                raise StudyError(
                    f"must {rule.demand}, but is {found:.12g}{self.place(block, first, local)}"
                    + (rule.if_negative if found < 0 else "")
                ).at(key)

    def require_met(self, requirement: Requirement) -> None:
        """Refuse the greatest violation of a requirement, over all points and sites."""
        key, violation, message = requirement
        worst, place = 0.0, ""
        for block in self.blocks(both(violation, self.mask())) if self.knowable(violation) else ():
            excess = np.fmax(self.value(violation, block), 0)
            values = np.where(self.selected(violation, block), excess, 0)
            if values.max() > worst:
                index = largest(values)
                local = not self.model.is_lattice_wide(violation)
                worst, place = values[index], self.place(block, index, local)
        if worst:
            raise StudyError(message(worst, place)).at(key)

    def require_hops(self, key: str, species: str, rule: Constraint) -> None:
        """Refuse a rate that breaks the rule on any edge."""
        if names(movements(self.model)[species].law) & self.unknowable - self.steps:
            return
        hops = Hops(self.model, species)
        if not all(self.knowable(part) for part, _ in hops.parts):
            return
        for block in self.blocks(both(hops.law, SiteArray(self.inside))):
            rates = hops.rates(partial(self.value, block=block))
            if (bad := ~rule.holds(rates)).any():
                first = largest(bad)
                site = np.unravel_index(hops.edges.ends[first[-2:]], self.inside.shape)
                place = self.place(block, (*first[:-2], *site), local=True)
                raise StudyError(f"must {rule.demand}, but is {rates[first]:.12g}{place}").at(key)

    def require_sites(
        self,
        key: str,
        where: Expression | None,
        fault: str = "selects no site",
        unless: Expression | None = None,
        within: Expression | None = None,
    ) -> None:
        """Refuse a selection that has no site, at any point where `unless` is false."""
        if where is None or not self.knowable(whole := both(where, unless, within)):
            return
        self.require(key, where, NUMBER, both(within))
        for block in self.blocks(both(whole, self.mask())):
            chosen = self.selected(both(where, within), block)
            empty = ~chosen.any(axis=tuple(range(-self.inside.ndim, 0)), keepdims=True)
            if unless is not None:
                empty = empty & (self.value(unless, block) == 0)
            if empty.any():
                raise StudyError(fault + self.place(block, largest(empty), local=False)).at(key)

    def mask(self) -> Expression | None:
        """The mask, which tells `blocks` how many sites a selection will cover."""
        return self.model.lattice.mask if self.model.lattice else None

    def value(self, expression: Expression, block: _Points) -> np.ndarray:
        return evaluate(self.model.expand(expression), block.values)

    def selected(self, where: Expression, block: _Points) -> np.ndarray:
        inside = self.inside if self.walls else np.ones([1] * self.inside.ndim, dtype=bool)
        return (self.value(where, block) != 0) & inside

    def place(self, block: _Points, index: tuple[np.intp, ...], local: bool) -> str:
        """Words for a point and a site, such as " at k = 2, ix = 3"."""
        axes = self.inside.ndim
        point = index[0] if len(index) > axes else 0
        parts = [f"{key} = {value.flat[point]:.12g}" for key, value in block.labels.items()]
        if local and axes:
            parts.append(self.model.space.name_of(index[-axes:]))
        return " at " + ", ".join(parts) if parts else ""
