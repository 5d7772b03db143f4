"""The deterministic rate equations of a model at one point of its sweep.

A solver's state is flat, with the species of one site side by side.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from thetasweep.analysis.mean_field.closures import closure
from thetasweep.analysis.mean_field.flows import Flow
from thetasweep.analysis.mean_field.jumps import ONE, ZERO, call, soften, switches
from thetasweep.analysis.mean_field.means import is_random, mean_of
from thetasweep.models.description.event import Event
from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.description.species import Species
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.enclosure import enclose
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.nodes import Call, Expression, Name, Number, functions, names
from thetasweep.models.parsing.convert import field_names
from thetasweep.models.process.movement import movements
from thetasweep.models.process.rounding import initial_of, nearest
from thetasweep.models.process.rules import Process

# A law that does not vanish with its reactants is ramped to 0 from so many copies to half as many.
# A ramp that ended at 0, where counts are clipped, would stall the solver as a supply dwindles.
_RAMP = 1e-7


class RateEquations(Process):
    """A process whose counts are continuous amounts, and change at their expected rates."""

    most_copies = math.inf

    def __init__(
        self, model: ModelDescription, point: Mapping[str, float], end: float, falling: bool
    ) -> None:
        # Each continuous variable is taken for a last species, which may be negative.
        self.continuous, first = model.continuous, len(model.species)
        if self.continuous:
            parts = {key: getattr(model, key) for key in field_names(model) if key != "continuous"}
            parts["species"] = [*model.species, *self.continuous]
            model = ModelDescription(**parts)
        self._derivatives = [model.expand(variable.rate) for variable in self.continuous.values()]
        self._floors = np.where(np.arange(len(model.species)) < first, 0, -math.inf)
        self.clock = {"time"} - model.own_names
        self.variables = {name: i for i, name in enumerate([*model.species_names, *self.clock])}
        self.reactions = [reaction for reaction in model.reactions if reaction.change]
        self.laws = [model.law_of(reaction) for reaction in self.reactions]
        # A drawn product is a flux of its own: the reaction's, times the mean of the draw.
        self._bursts = [
            (row, species, model.expand(_mean(r.draw[name], f"copies that {r.label} makes")))
            for row, r in enumerate(self.reactions)
            for species, name in r.drawn.items()
        ]
        self._formulas = [*self.laws, *(size for _, _, size in self._bursts)]
        self._flows = {
            name: Flow(model, name, self.clock)
            for name, movement in movements(model).items()
            if not names(movement.law).isdisjoint(self.variables)
        }
        hop_laws = [flow.hops.law for flow in self._flows.values()]
        formulas = [*self._formulas, *self._derivatives, *hop_laws]
        self.reads_time = any(names(formula) & self.clock for formula in formulas)
        self._ramped: set[str] = set()
        self._factors = [self._factor(reaction, falling) for reaction in self.reactions]
        self._find_switches(model)
        self.is_smooth = not (self.of_rates or self._ramped or self._flows)
        super().__init__(model, point, end)

        changes = sparse.dok_array((len(self.index), len(self._formulas)))
        for column, (_, name, _) in enumerate(self._bursts, len(self.reactions)):
            changes[self.index[name], column] = 1
        for column, reaction in enumerate(self.reactions):
            for name, change in reaction.change.items():
                changes[self.index[name], column] = change
        self._changes = changes.toarray() if math.prod(changes.shape) < 1e4 else changes.tocsr()
        self.free[first:] = True
        self._floors = np.tile(self._floors, self.inside.size)
        self._fixed = np.flatnonzero(~self.flat(self.free))
        self._acts = [self.acts(reaction) for reaction in self.reactions]
        self._acts += [self._acts[row] for row, _, _ in self._bursts]
        self._suspected = [i for i, reaction in enumerate(self.reactions) if reaction.suspects]
        self._invalid_rates: set[int] = set()
        for species in model.species:
            self._start(species)
        for name, variable in self.continuous.items():
            self.put(name, self.inside, self.value(_mean(variable.initial, f"start of {name}")), "")
        sizes = abs(self.flat(self.counts))
        least = sizes[sizes > 0].min(initial=1)
        self.scales = np.where(self._floors, np.where(sizes, sizes, least), 1)

    def put(self, name: str, sites: np.ndarray, value: np.ndarray, meaning: str) -> None:
        if name in self.continuous:
            self.counts[self.index[name]] = value
        else:
            super().put(name, sites, value, meaning)

    def _factor(self, reaction: Reaction, falling: bool) -> Expression:
        """What multiplies a reaction's law."""
        factors: list[Expression] = []
        for name, order in reaction.reactants.items():
            if reaction.rate is None:
                if name not in reaction.suspects and not _vanishes(reaction.propensity, name):
                    rise = call("sub", call("div", Name(name), Number(_RAMP / 2)), ONE)
                    factors.append(call("min", call("max", rise, ZERO), ONE))
                    self._ramped.add(name)
            elif falling:
                rest = (call("sub", Name(name), Number(taken)) for taken in range(1, order))
                factors += [Name(name), *(call("max", left, ZERO) for left in rest)]
            else:
                factors.append(Name(name) if order == 1 else call("pow", Name(name), Number(order)))
        return call("mul", *factors) if factors[1:] else [*factors, ONE][0]

    def _find_switches(self, model: ModelDescription) -> None:
        """Sort the switches: those of time alone are located in advance, and the rest monitored."""
        laws = (*self._formulas, *self._derivatives)
        of_laws = dict.fromkeys(s for law in laws for s in switches(law, self.clock))
        for reaction in self.reactions:
            for name in reaction.suspects:
                of_laws[call("le", Name(name), Number(reaction.reactants[name] - 1))] = None
        species = set(model.species_names)
        self.of_rates = [s for s in of_laws if names(s) & species or "neighbours" in functions(s)]
        of_laws |= dict.fromkeys(s for flow in self._flows.values() for s in flow.timed)
        self.timed = [s for s in of_laws if names(s) & self.clock and s not in self.of_rates]
        conditions = [call("not", model.expand(e.when)) if e.when else ZERO for e in model.events]
        found = [
            (switch, number)
            for number, condition in enumerate(conditions)
            for switch in dict.fromkeys(switches(condition, self.clock))
        ]
        ahead = {s: None for s, _ in found if names(s) & self.clock and not names(s) & species}
        self.timed += [switch for switch in ahead if switch not in self.timed]
        self._of_events = [(switch, number) for switch, number in found if switch not in ahead]
        self.reads_time |= any(names(switch) & self.clock for switch, _ in self._of_events)
        self._soft: set[Call] = set()

    def _start(self, species: Species) -> None:
        amount = species.initial if species.total is None else species.total
        if amount is None:
            return
        if not is_random(amount):  # it is rounded if a run's is not rounded at random
            amount = initial_of(self.model, species) or nearest(amount)
        count = self.value(_mean(amount, f"start of {species.name}"))
        sites = (shares := self.shares(species)) > 0
        if species.total is not None:
            count = count * shares
        self.put(species.name, sites, count, f"the mean start of {species.name}")

    def values_of(self, event: Event) -> dict[str, np.ndarray]:
        means = {name: mean_of(value, event.draw) for name, value in event.set.items()}
        return {name: self.value(mean) for name, mean in means.items() if mean}

    def as_count(self, value: np.ndarray) -> np.ndarray:
        return np.maximum(value, 0)

    def apply_parameters(self) -> None:
        super().apply_parameters()
        if self.model.shape:
            self._hops = self._hop_matrix()
            # Which entries of the flat state can bear on which.
            self.coupling = sparse.csr_array(self._reach() + abs(self._hops))
        self._prepare()

    def soften(self, switch: Call) -> None:
        """Stop monitoring a switch of the rates, and make its jump a ramp."""
        self.of_rates.remove(switch)
        self._soft.add(switch)
        self._prepare()

    def _prepare(self) -> None:
        scope = self.variables, self.constants, self.gather
        laws = (soften(law, self._soft, self.index) for law in self.laws)
        self._rates = [
            closure(law if by == ONE else call("mul", law, by), *scope)
            for law, by in zip(laws, self._factors, strict=True)
        ]
        sizes = ((row, soften(size, self._soft, self.index)) for row, _, size in self._bursts)
        self._sizes = [(row, closure(size, *scope)) for row, size in sizes]
        derivatives = (soften(rate, self._soft, self.index) for rate in self._derivatives)
        self._slopes = [closure(derivative, *scope) for derivative in derivatives]
        for flow in self._flows.values():
            flow.prepare(*scope)
        self.monitored = [(switch, self.inside) for switch in self.of_rates]
        self.monitored += [(switch, self.event_sites[number]) for switch, number in self._of_events]

    def switch_values(self, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The monitored switches by time, switch and site. Each column is one flat state."""
        shape = self.model.shape
        counts = dict(zip(self.index, self.amounts(states), strict=True))
        scope = {"time": times.reshape(-1, *[1] * len(shape)), **self.constants, **counts}
        values = np.empty((len(times), len(self.monitored), *shape))
        for index, (switch, sites) in enumerate(self.monitored):
            value = evaluate(switch, scope, inside=self.inside, gather=self.gather)
            values[:, index] = np.where(sites, value, 0.0)
        return values

    def flat(self, counts: np.ndarray) -> np.ndarray:
        return counts.reshape(len(counts), -1).T.flatten()

    def amounts(self, flat: np.ndarray) -> np.ndarray:
        """Counts by species, state and site, from flat states in columns."""
        counts = np.maximum(flat, self._floors[:, None])  # a solver may overshoot 0 a little
        counts = counts.reshape(-1, len(self.index), flat.shape[1]).transpose(1, 2, 0).copy()
        for name in self._ramped:  # on the ramp, it has run out
            counts[self.index[name]] *= counts[self.index[name]] >= _RAMP
        return counts.reshape(*counts.shape[:2], *self.model.shape)

    def slope(self, time: float, flat: np.ndarray) -> np.ndarray:
        counts, shape = np.maximum(flat, self._floors), self.model.shape
        if shape:
            counts = counts.reshape(-1, len(self.index)).T.reshape(-1, *shape)
        values = [*counts, np.float64(time)]
        rates = [rate(values) for rate in self._rates]
        if self._sizes:
            rates += [rates[row] * size(values) for row, size in self._sizes]
        if shape:
            acting = [np.where(sites, r, 0) for r, sites in zip(rates, self._acts, strict=True)]
            fluxes = np.array(acting).reshape(len(rates), self.inside.size)
            are_valid = fluxes.min(initial=0) >= 0 and fluxes.sum() < math.inf
        else:  # on so few numbers, Python is quicker than NumPy
            fluxes = np.array(rates)
            are_valid = min(rates, default=0) >= 0 and sum(rates) < math.inf
        if not are_valid:
            is_invalid = ~np.isfinite(fluxes) | (fluxes < -1e-9)
            self._invalid_rates.update(np.nonzero(is_invalid)[0].tolist())
            fluxes = np.fmax(fluxes, 0)
        slope = self._changes.dot(fluxes)
        for row, derivative in enumerate(self._slopes, -len(self._slopes)):
            slope[row] = np.ravel(derivative(values))[0]
        if shape:
            for name, flow in self._flows.items():
                slope[self.index[name]] += flow.slope(values, counts[self.index[name]])
            slope = slope.T.ravel() + self._hops @ flat
        slope[self._fixed] = 0
        return slope

    def check(self, everything: bool = False) -> None:
        """Raise where a run would. By default, check only the rates that have been invalid."""
        if everything:
            self.slope(self.time, self.flat(self.counts))
        rows = self._invalid_rates.union(self._suspected if everything else ())
        self._invalid_rates = set()
        near = {  # what the solver's own error can explain does not count
            name: (count - 1e-6 * abs(count) - 1e-9, count + 1e-6 * abs(count) + 1e-9)
            for name, count in zip(self.index, self.counts, strict=True)
        }
        for name, flow in self._flows.items():
            if flow.saw_invalid_rate:
                flow.saw_invalid_rate, hops = False, self.hops[name]
                rates = hops.rates(self.value)
                _, highest = hops.bounds(lambda p: enclose(p, self.scope(), near, self.gather))
                rates = np.where((rates < 0) & (highest >= 0) & (highest < math.inf), 0.0, rates)
                self.checked_hops(name, rates, self.counts[self.index[name]] > 1e-9)
        for row in sorted(rows):
            if row >= len(self.reactions):
                row, _, size = self._bursts[row - len(self.reactions)]
                value, idle = self.value(size), self.propensity(self.reactions[row]) == 0
                meaning = f"the mean draw of {self.reactions[row].label}"
                self.require((value > -1e-6) & (value < math.inf) | idle, value, meaning)
            reaction, time = self.reactions[row], self.time
            rate = self.propensity(reaction)
            if np.isnan(rate).any():  # a single instant, like that of 0 / 0, does not count
                self.time = math.nextafter(time, math.inf)
                rate, self.time = self.propensity(reaction), time
            if (rate < 0).any():
                highest = enclose(self.laws[row], self.scope(), near, self.gather)[1]
                rate = np.where((rate < 0) & (highest >= 0) & (highest < math.inf), 0.0, rate)
            self.check_propensity(reaction, rate)

    def saw_invalid_rate(self) -> bool:
        """Whether a rate has been negative or not a number since the last check."""
        return bool(self._invalid_rates) or any(f.saw_invalid_rate for f in self._flows.values())

    def _reach(self) -> sparse.csr_array:
        """The entries that reactions couple, and the hops that are not linear."""
        sites, species = self.inside.size, len(self.index)
        reach = sparse.eye_array(sites, format="csr")
        steps = int(bool(self._flows) or any("neighbours" in functions(a) for a in self.laws))
        steps += any("neighbours" in functions(flow.hops.law) for flow in self._flows.values())
        for _ in range(steps):
            ends = self.model.links.ends
            places = ends.ravel(), ends[::-1].ravel()
            reach += reach @ sparse.csr_array((np.ones(ends.size), places), shape=(sites, sites))
        return sparse.csr_array(sparse.kron(reach, np.ones((species, species))))

    def _hop_matrix(self) -> sparse.csr_array:
        """The linear map from a flat state to its change by the hops whose rates are fixed."""
        size, species = self.counts.size, len(self.index)
        matrix = sparse.csr_array((size, size))
        for name, rates in self.fixed_hops.items():
            near = self.hops[name].edges.ends * species + self.index[name]
            for rows, sign in ((near[::-1], 1), (near, -1)):
                places = rows.ravel(), near.ravel()
                matrix += sparse.csr_array((sign * rates.ravel(), places), shape=(size, size))
        matrix.eliminate_zeros()
        return matrix


def _mean(amount: Expression, what: str) -> Expression:
    """The mean of a random number of copies."""
    if (mean := mean_of(amount)) is None:
        raise StudyError(
            f"the mean field needs the mean {what}, which is known only for sums and multiples of "
            "random draws"
        )
    return mean


def _vanishes(law: Expression | None, name: str) -> bool:
    """Whether a law's form shows that it falls to 0 with a count."""
    match law:
        case Call("mul", factors):
            return any(_vanishes(factor, name) for factor in factors)
        case Call("add" | "sub" | "neg", terms):
            return all(_vanishes(term, name) for term in terms)
        case Call("div", (top, bottom)):
            return _vanishes(top, name) and not _vanishes(bottom, name)
        case Call("pow", (base, Number(power))):
            return power >= 1 and _vanishes(base, name)
    return law == Name(name)
