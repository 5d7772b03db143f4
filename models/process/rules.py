"""What a model means: its parameters, holds, events and stops, and what is refused.

The mean field and the plain simulator both follow these rules, and each adds only how the counts
move between events. The kernels are tested against them.
"""

import heapq
import itertools
import json
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import SupportsIndex

import numpy as np
from numpy.typing import ArrayLike

from thetasweep.models import limits
from thetasweep.models.description.condition import Condition
from thetasweep.models.description.event import Event, Repeat, endless, repeats
from thetasweep.models.description.model import ModelDescription, parameter_values
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.description.species import Species
from thetasweep.models.description.sweep import parameter_of
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.evaluate import Draw, evaluate, round_half_up
from thetasweep.models.expression.nodes import Expression, names
from thetasweep.models.process.movement import Hops, movements
from thetasweep.models.process.requirements import requirements
from thetasweep.models.space.lattice import site_values

LONGEST_CASCADE = 10_000  # events that may fire at one moment, beyond one for each event
GAINS = 0  # the rank of reactions' delayed products: first, among all that is due at one time
_SHOWN = 12  # species whose counts a message lists


class Process:
    """The state of a model at one point of its sweep, and the rules by which events change it.

    `counts` is indexed by species and then by site, and starts with only the held ones.
    """

    most_copies: float = limits.COPIES

    def __init__(
        self,
        model: ModelDescription,
        point: Mapping[str, float],
        end: float,
        stops: Mapping[str, Condition] | None = None,
        draw: Draw | None = None,
    ) -> None:
        self.model, self.stops, self.inside = model, stops or {}, model.inside()
        self.index = {name: index for index, name in enumerate(model.species_names)}
        self.time, self.counts = 0.0, np.zeros((len(model.species), *model.shape))
        self.end, self.requirements = end, requirements(model)
        self.end_reason: str | None = None
        self.halts: list[float] = []  # see `count_halt`
        self.constants = site_values(model.lattice) | parameter_values(model, point, draw=draw)
        for name in model.vary:
            value = self.constants[name]
            self.require(np.isfinite(value), value, f"the varied parameter {name}")
        # A parameter follows its definition unless it is swept, is drawn or has been set.
        swept = {parameter_of(key) for key in point if key != "theta"}
        self.following = set(model.parameters) - swept - set(model.vary)

        # Every `at`, and every `where` but a reaction's, is read here, and never again.
        self.free = np.array([model.sites_of(name) for name in self.index])
        self.allowed_sites = dict(zip(self.index, self.free.copy(), strict=True))
        self.hops = {name: Hops(model, name) for name in movements(model)}
        self.holds = []
        for index, species in enumerate(model.species):
            for hold in reversed(species.hold):  # the later one wins
                sites = self.sites(hold.where) & self.free[index]
                self.holds.append((species.name, sites, hold.count))
                self.free[index] &= ~sites
        self.stop_sites = {name: self.sites(stop.where) for name, stop in self.stops.items()}
        self.event_sites = [self.sites(event.where) for event in model.events]
        self.schedules = [self._times_of(event) for event in model.events]
        self.event_times = [next(times, math.inf) for times in self.schedules]
        # What has been delayed: its time, its rank among those of that time, and what to do.
        self.delayed: list[tuple[float, int, Callable[[], None]]] = []
        self.ranks = itertools.count(GAINS + 1)

        self.was_true = [np.zeros(model.shape, bool) for _ in model.events]
        self.pending = [np.zeros(model.shape, bool) for _ in model.events]
        self.apply_parameters()

    # Expressions

    def scope(self) -> dict[str, np.ndarray]:
        """What each name means now. A user's name hides a built-in one."""
        counts = dict(zip(self.index, self.counts, strict=True))
        return {"time": np.asarray(self.time), **self.constants, **counts}

    def value(
        self,
        expression: Expression,
        draw: Draw | None = None,
        drawn: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """An expression's value now, in each site."""
        expanded, scope = self.model.expand(expression), {**self.scope(), **(drawn or {})}
        value = evaluate(expanded, scope, inside=self.inside, draw=draw, gather=self.gather)
        return np.full(self.counts.shape[1:], value)

    def gather(self, term: np.ndarray) -> np.ndarray:
        return self.model.links.gather(term, self.model.shape)

    def draw_in_sites(self, name: str, *arguments: np.ndarray) -> np.ndarray:
        """A random draw in each site, or what stands for one."""
        raise NotImplementedError

    def sites(self, condition: Expression | None) -> np.ndarray:
        """Where a condition holds now. It never does in a wall."""
        return self.inside if condition is None else self.inside & (self.value(condition) != 0)

    def start_from(self, species: Iterable[str], counts: np.ndarray) -> None:
        """Take stored counts, by species and flat site, wherever none is held."""
        for name, count in zip(species, counts, strict=True):
            free = self.free[self.index[name]]
            self.put(name, free, count.reshape(free.shape), f"the stored count of {name}")

    # Parameters and holds

    def set_parameters(self, values: Mapping[str, np.ndarray]) -> None:
        self.constants |= values
        self.following -= set(values)
        for name in self.model.parameter_order:
            if name in self.following:
                self.constants[name] = evaluate(self.model.parameters[name], self.constants)
        self.apply_parameters()

    def apply_parameters(self) -> None:
        """Bring the rate constants, the hops and the held counts up to date."""
        changing = self.model.changing_names
        for reaction in self.model.reactions:
            if reaction.rate and changing.isdisjoint(names(law := self.model.law_of(reaction))):
                self._constant(law, f"the rate of {reaction.label}", self.inside)
        for species in self.model.species if self.model.shape else ():
            allowed = self.allowed_sites[species.name]
            self._constant(species.diffusion, f"the diffusion of {species.name}", allowed)
        for number, transport in enumerate(self.model.transport):
            for value in transport.permeability:
                self._constant(value, f"the permeability of transport.{number}", self.inside)
        self.fixed_hops = {
            name: self.checked_hops(name, hops.rates(self.value), self.inside)
            for name, hops in self.hops.items()
            if changing.isdisjoint(names(hops.law))
        }
        for key, violation, message in self.requirements:
            if (values := np.where(self.inside, np.fmax(self.value(violation), 0), 0)).any():
                site = np.unravel_index(values.argmax(), values.shape)
                raise StudyError(f"{key}: {message(values[site], f' {self.moment(site)}')}")
        for name, sites, count in self.holds:
            self.put(name, sites, round_half_up(self.value(count)), f"the held count of {name}")

    def _constant(self, expression: Expression, meaning: str, sites: np.ndarray) -> None:
        value = self.value(expression)
        self.require((value >= 0) & (value < math.inf) | ~sites, value, meaning)

    def put(self, name: str, sites: np.ndarray, value: np.ndarray, meaning: str) -> None:
        """Give a species new counts in some sites."""
        self.require((value >= -0.5) & (value < self.most_copies + 0.5) | ~sites, value, meaning)
        index = self.index[name]
        self.counts[index] = self.as_count(np.where(sites, value, self.counts[index]))

    def as_count(self, value: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    # Events and stops

    def _times_of(self, event: Event) -> Iterator[float]:
        values = [float(self.value(time).flat[0]) for time in event.time_expressions.values()]
        if isinstance(event.at, Repeat):
            self.require(0 < values[1] < math.inf, values[1], "the step of an event")
        for before, time in zip([-math.inf, *values], values, strict=False):
            in_order = isinstance(event.at, Repeat) or time > before or time == math.inf
            self.require(time >= 0 and in_order, time, "the time of an event")
        return repeats(*values) if isinstance(event.at, Repeat) else iter(values)

    def next_event_time(self) -> float:
        return min([*self.event_times, *(entry[0] for entry in self.delayed[:1])], default=math.inf)

    def postpone(self, delay: np.ndarray, meaning: str, action: Callable[[], None]) -> None:
        self.require((delay >= 0) & (delay < math.inf), delay, meaning)
        heapq.heappush(self.delayed, (self.time + float(delay), next(self.ranks), action))

    def begin(self) -> None:
        """Apply the events and stops of time 0, once the counts have their starting values."""
        for number, event in enumerate(self.model.events):
            if event.when and not event.at_start:
                self.was_true[number] = self.sites(event.when)
        self.settle()

    def settle(self) -> list[tuple[int, np.ndarray]]:
        """Do all that the present time and counts call for. Returns what fired, and where.

        Of the pending events, the first in the file fires, and then everything is tested again. So
        an event that another sets off goes before a later one that was already pending. A pending
        event fires even if its condition has turned false meanwhile, but none does after a stop.
        Of what was delayed until now, reactions' gains come first, and events last.
        """
        for number, time in enumerate(self.event_times):
            if time <= self.time:
                self.event_times[number] = next(self.schedules[number], math.inf)
                self.pending[number] = self.event_sites[number]
        fired: list[tuple[int, np.ndarray]] = []
        while True:
            self.test_conditions()
            due = next((n for n, sites in enumerate(self.pending) if sites.any()), None)
            time, rank, _ = self.delayed[0] if self.delayed else (math.inf, 0, None)
            if time <= self.time and not self.end_reason and (rank == GAINS or due is None):
                heapq.heappop(self.delayed)[2]()
                continue
            if due is None or self.end_reason:
                if fired:
                    self.count_halt(f"events.{fired[-1][0]} fires")
                return fired
            if len(fired) > LONGEST_CASCADE + len(self.pending):
                raise StudyError(
                    f"events keep triggering each other {self.moment()}, with events.{due} due next"
                )
            sites, self.pending[due] = self.pending[due], np.zeros(self.model.shape, bool)
            self.fire_event(due, sites)
            fired.append((due, sites))

    def count_halt(self, cause: str) -> None:
        """Note a halt: a time at which an event fired or a condition turned. Refuse endless ones.

        A firing empties `halts`, since those that firings cause are bounded by `max_events`.
        """
        if self.time not in self.halts[-1:]:
            self.halts.append(self.time)
        if len(self.halts) == limits.HALTS:
            gap, self.halts = (self.time - self.halts[0]) / (limits.HALTS - 1), []
            if gap * limits.REPEATS < self.end:
                raise StudyError(endless(cause, self.time, gap))

    def test_conditions(self) -> None:
        """End at the first stop that holds, and make an event pending where it has turned true."""
        for name, stop in self.stops.items():
            if not self.end_reason and (self.sites(stop.when) & self.stop_sites[name]).any():
                self.end_reason = name
        for number, event in enumerate(self.model.events):
            if event.when:
                true = self.sites(event.when) & self.event_sites[number]
                self.pending[number] = self.pending[number] | true & ~self.was_true[number]
                self.was_true[number] = true

    def fire_event(self, number: int, sites: np.ndarray) -> None:
        """Fire in all these sites at once, with every value computed from the state before."""
        event = self.model.events[number]
        if event.delay is None:
            self.assign(number, sites, self.values_of(event))
            return
        early = self.values_of(event) if event.values_from_trigger else None
        self.postpone(
            np.asarray(self.value(event.delay, self.draw_in_sites).flat[0]),
            f"the delay of events.{number}",
            lambda: self.assign(number, sites, early or self.values_of(event)),
        )

    def values_of(self, event: Event) -> dict[str, np.ndarray]:
        drawn = {name: self.value(draw, self.draw_in_sites) for name, draw in event.draw.items()}
        return {name: self.value(new, self.draw_in_sites, drawn) for name, new in event.set.items()}

    def assign(self, number: int, sites: np.ndarray, values: Mapping[str, np.ndarray]) -> None:
        parameters = {}
        for name, value in values.items():
            meaning = f"the value that events.{number} gives to {name}"
            if name in self.index:
                self.put(name, sites & self.free[self.index[name]], value, meaning)
            else:
                self.require(~np.isnan(value), value, meaning)
                parameters[name] = np.asarray(value.flat[0])
        if parameters:
            self.set_parameters(parameters)

    # Reactions

    def acts(self, reaction: Reaction) -> np.ndarray:
        """The sites in which a firing would change a count. Elsewhere there is no reaction."""
        return np.asarray(self.free[[self.index[name] for name in reaction.change]].any(axis=0))

    def lacks(self, reaction: Reaction, name: str) -> np.ndarray:
        return self.counts[self.index[name]] <= reaction.reactants[name] - 1

    def propensity(self, reaction: Reaction, law: np.ndarray | None = None) -> np.ndarray:
        """How fast a reaction fires now in each site before netting, or would at another `law`."""
        able = self.acts(reaction)
        rate = self.value(self.model.law_of(reaction)) if law is None else law
        for name in reaction.reactants:
            if name not in reaction.suspects:
                able = able & ~self.lacks(reaction, name)
        rate = np.where(able, rate, 0.0)
        for name, order in reaction.reactants.items() if reaction.rate else ():
            count = self.counts[self.index[name]]
            factor = math.prod(count - taken for taken in range(order))
            rate = rate * np.where(self.lacks(reaction, name), 1.0, factor)
        return rate

    def check_propensity(self, reaction: Reaction, rate: np.ndarray) -> None:
        """Refuse a rate that is negative or not finite, or positive when a reactant has run out."""
        if (site := _first(~((rate >= 0) & (rate < math.inf)))) is not None:
            read = names(self.model.law_of(reaction))
            first = [*reaction.reactants, *(name for name in self.index if name in read)]
            shown = list(dict.fromkeys([*first, *self.index]))[: max(_SHOWN, len(first))]
            state = ", ".join(f"{n} = {self.counts[self.index[n]][site]:.10g}" for n in shown)
            raise StudyError(
                f"the propensity of {reaction.label} is "
                f"{'negative' if rate[site] < 0 else 'not finite'} ({rate[site]:g}) "
                f"{self.moment(site)}, with {state}{reaction.if_negative if rate[site] < 0 else ''}"
            )
        for suspect in reaction.suspects:
            if (site := _first(self.lacks(reaction, suspect) & (rate > 0))) is not None:
                lacking = [name for name in reaction.suspects if self.lacks(reaction, name)[site]]
                raise StudyError(
                    f"the reaction {reaction.label} has run out of {', '.join(lacking)} "
                    f"{self.moment(site)}, yet its law, which does not read it, is still "
                    f"{rate[site]:g}. If it stands for nothing, set "
                    f"sbml_placeholders = {json.dumps(lacking, ensure_ascii=False)}"
                )

    # Hops

    def hop_rates(self, name: str) -> np.ndarray:
        """One particle's rate across each of a species' edges, and in a second row, back."""
        if name in self.fixed_hops:
            return self.fixed_hops[name]
        rates = self.hops[name].rates(self.value)
        return self.checked_hops(name, rates, self.counts[self.index[name]] > 0)

    def checked_hops(self, name: str, rates: np.ndarray, occupied: np.ndarray) -> np.ndarray:
        """The rates, with 0 out of empty sites. Refuses any that is negative or not finite."""
        hops = self.hops[name]
        rates = np.where(occupied.ravel()[hops.edges.ends], rates, 0.0)
        if (edge := _first(~((rates >= 0) & (rates < math.inf)))) is not None:
            site = np.unravel_index(hops.edges.ends[edge], self.model.shape)
            raise StudyError(
                f"the hop of {name} is {'negative' if rates[edge] < 0 else 'not finite'} "
                f"({rates[edge]:g}) {self.moment(site)}"
            )
        return rates

    def shares(self, species: Species) -> np.ndarray:
        """The probability with which each copy of a species' `total` starts in each site."""
        areas = self.model.areas_of(species.name)
        sites = self.free[self.index[species.name]] & self.sites(species.where)
        odds = sites * (1.0 if areas is None else areas)
        return np.asarray(odds / (odds.sum() or 1.0))

    # Refusals

    def require(self, allowed: ArrayLike, value: ArrayLike, meaning: str) -> None:
        if (site := _first(np.logical_not(allowed))) is not None:
            raise StudyError(
                f"{meaning} is {np.broadcast_to(value, np.shape(allowed))[site]:g} "
                f"{self.moment(site)}, which is not allowed: a count is from 0 to 2^31 - 1, a rate "
                "is finite, and no rate, time or theta is negative"
            )

    def moment(self, site: Sequence[SupportsIndex] = ()) -> str:
        place = f", {self.model.space.name_of(site)}" if site else ""
        return f"at time {self.time:.10g}{place}"


def _first(sites: np.ndarray) -> tuple[int, ...] | None:
    return tuple(np.argwhere(sites)[0]) if sites.any() else None
