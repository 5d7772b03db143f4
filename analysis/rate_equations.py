"""The deterministic rate equations of a model at one point of its sweep.

A state is a float array of the lattice's shape, with one more axis, last, for the species.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

import numpy as np
from scipy import sparse

from thetasweep.models.errors import StudyError
from thetasweep.models.evaluate import evaluate, parameter_values, round_half_up, site_values
from thetasweep.models.expression import DRAWS, Call, Expression, functions
from thetasweep.models.model import Model, Reaction, Species

# A law that does not vanish with its reactants is ramped to 0 over their last so many copies.
_RAMP = 1e-7
_MEANS: dict[str, Callable[..., np.ndarray]] = {
    "poisson": lambda mean: mean,
    "binomial": lambda trials, probability: trials * probability,
    "uniform": lambda low, high: (low + high) / 2,
    "normal": lambda mean, sd: mean,
    "lognormal": lambda mean, sd: np.exp(mean + sd**2 / 2),
    "exponential": lambda mean: mean,
    "gamma": lambda shape, scale: shape * scale,
}


class RateEquations:
    def __init__(self, model: Model, point: Mapping[str, float], falling: bool) -> None:
        self.model, self.falling = model, falling
        self.shape = (*model.shape, len(model.species))
        self.inside = model.inside()
        self.index = {name: i for i, name in enumerate(model.species_names)}
        self._point = dict(point)
        self._edges = _edges(model, self.inside)
        self._constants = {**site_values(model.lattice), **parameter_values(model, point)}
        self._held = [[self.sites(hold.where) for hold in s.hold] for s in model.species]
        free = [self.inside & ~np.any([*held, ~self.inside], axis=0) for held in self._held]
        self.free = np.stack(free, axis=-1)
        self._hops = self._hop_matrix()

    def value(
        self, expression: Expression, state: np.ndarray | None = None, time: float = 0.0
    ) -> np.ndarray:
        """An expression's value in each site."""
        value = evaluate(
            self.model.expand(expression),
            self._scope(state, time),
            inside=self.inside,
            draw=lambda name, *arguments: _MEANS[name](*arguments),
        )
        return np.broadcast_to(value, self.model.shape)

    def sites(self, where: Expression | None) -> np.ndarray:
        return self.inside if where is None else self.inside & (self.value(where) != 0)

    def start(self) -> np.ndarray:
        state = np.stack([self._start(species) for species in self.model.species], axis=-1)
        return self.with_holds(np.where(self.free, state, 0.0))

    def with_holds(self, state: np.ndarray) -> np.ndarray:
        for index, species in enumerate(self.model.species):
            for hold, sites in zip(species.hold, self._held[index], strict=True):
                count = round_half_up(self.value(hold.count))
                state[..., index] = np.where(sites, count, state[..., index])
        return state

    def set_parameters(self, values: Mapping[str, float]) -> None:
        self._point |= {f"parameters.{name}": value for name, value in values.items()}
        self._constants |= parameter_values(self.model, self._point)
        self._hops = self._hop_matrix()

    def slope(self, time: float, flat: np.ndarray) -> np.ndarray:
        slope = (self._hops @ flat).reshape(self.shape)
        scope = self._scope(flat.reshape(self.shape), time)
        for reaction in self.model.reactions:
            flux = np.maximum(self._flux(reaction, scope), 0)
            for name, change in reaction.change.items():
                slope[..., self.index[name]] += change * flux
        return np.where(self.free, slope, 0.0).ravel()

    def check(self, time: float, state: np.ndarray) -> None:
        """Refuse a law that is negative or not a number, as a simulation would."""
        scope = self._scope(state, time)
        for reaction in self.model.reactions:
            flux = np.broadcast_to(self._flux(reaction, scope), self.model.shape)[self.inside]
            bad = flux[~(np.isfinite(flux) & (flux > -1e-6 * (1 + state.max())))]
            if bad.size:
                raise StudyError(
                    f"in the mean field, {reaction.label} has the rate {bad[0]:g} at time {time:g}"
                )

    def coupling(self) -> sparse.csr_array:
        """Which entries of the flat state can bear on which."""
        sites, species = math.prod(self.model.shape), self.shape[-1]
        local = sparse.kron(sparse.eye_array(sites), np.ones((species, species)))
        return sparse.csr_array(local + abs(self._hops))

    def _scope(self, state: np.ndarray | None, time: float) -> dict[str, np.ndarray]:
        scope = {"time": np.asarray(time), **self._constants}
        if state is not None:
            counts = np.maximum(state, 0)  # the solver may overshoot 0 by its tolerance
            scope |= {name: counts[..., index] for name, index in self.index.items()}
        return scope

    def _flux(self, reaction: Reaction, scope: Mapping[str, np.ndarray]) -> np.ndarray:
        law = reaction.propensity if reaction.rate is None else reaction.rate
        assert law is not None
        factor = np.asarray(1.0)
        for name, order in reaction.reactants.items():
            if reaction.rate is None:
                factor = factor * np.minimum(scope[name] / _RAMP, 1)
            elif self.falling:
                factor = math.prod(
                    (np.maximum(scope[name] - k, 0) for k in range(order)), start=factor
                )
            else:
                factor = factor * scope[name] ** order
        value = evaluate(self.model.expand(law), scope, inside=self.inside)
        return np.where(factor > 0, value * factor, 0.0)

    def _start(self, species: Species) -> np.ndarray:
        amount = species.initial if species.total is None else species.total
        if amount is None:
            return np.zeros(self.model.shape)
        if not _mean_is_known(amount):
            raise StudyError(
                f"the mean field needs the mean start of {species.name}, which is known only for "
                "sums and multiples of random draws"
            )
        count = self.value(amount)
        if functions(amount).isdisjoint(DRAWS):
            count = round_half_up(count)
        if species.total is not None:
            sites = self.free[..., self.index[species.name]] & self.sites(species.where)
            count = sites * count / max(1, sites.sum())
        if not np.all(
            (np.isfinite(count) & (count >= 0))[self.free[..., self.index[species.name]]]
        ):
            raise StudyError(f"the start of {species.name} is negative or not a number")
        return count

    def _hop_matrix(self) -> sparse.csr_array:
        """The linear map from a flat state to its change by diffusion."""
        size, species = math.prod(self.shape), self.shape[-1]
        spacing = self.model.lattice.spacing if self.model.lattice else 1.0
        diffusion = np.stack([self.value(s.diffusion).ravel() for s in self.model.species], axis=-1)
        here, there = (diffusion[sites].ravel() for sites in self._edges)
        with np.errstate(divide="ignore"):
            rate = 2 / (1 / here + 1 / there) / spacing**2
        a, b = ((sites[:, None] * species + np.arange(species)).ravel() for sites in self._edges)
        rows, columns = np.concatenate([a, b, a, b]), np.concatenate([b, a, a, b])
        entries = np.concatenate([rate, rate, -rate, -rate])
        matrix = sparse.csr_array((entries, (rows, columns)), shape=(size, size))
        matrix.eliminate_zeros()
        return matrix


def _edges(model: Model, inside: np.ndarray) -> np.ndarray:
    """The flat indices of the two sites of each edge that touches no wall, as two rows."""
    sites = np.arange(inside.size).reshape(inside.shape)
    edges = [np.empty((2, 0), int)]
    for axis, boundary in enumerate(model.lattice.boundary if model.lattice else ()):
        pairs = np.stack([sites, np.roll(sites, -1, axis)])
        if boundary == "closed":
            pairs = np.delete(pairs, -1, axis + 1)
        edges.append(pairs.reshape(2, -1))
    joined = np.concatenate(edges, axis=1)
    return joined[:, inside.ravel()[joined].all(axis=0)]


def _mean_is_known(expression: Expression) -> bool:
    """Whether the mean of an expression is its value at the means of its independent draws."""
    if not isinstance(expression, Call) or functions(expression).isdisjoint(DRAWS):
        return True
    function, arguments = expression.function, expression.arguments
    linear = function in ("add", "sub", "neg", "mul", *DRAWS) and function != "lognormal"
    fixed = () if linear else {"div": arguments[1:], "if": arguments[:1]}.get(function, arguments)
    return all(functions(a).isdisjoint(DRAWS) for a in fixed) and all(
        map(_mean_is_known, arguments)
    )
