"""A study's start, stops, events and bursts, applied to many states at once."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Self

import numpy as np

from thetasweep.analysis.master_equation.draws import Branches, Site
from thetasweep.analysis.master_equation.limits import Limits
from thetasweep.analysis.master_equation.states import in_site
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.description.species import Species
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.evaluate import evaluate, round_half_up
from thetasweep.models.expression.nodes import Call, Expression, Name, Number, names
from thetasweep.models.process.rounding import initial_of, nearest
from thetasweep.models.process.rules import Process
from thetasweep.models.study import Study

_COUNT, _LEFT, _STORED = "a count", "copies left", "stored start"  # no user's name has a space


class Rules(Process):
    """Its own `counts` are only the held ones. `at` gives the same rules in many states."""

    def __init__(self, study: Study, point: Mapping[str, float], limits: Limits) -> None:
        super().__init__(study.model, point, study.run.times[-1], study.run.stops)
        self.study, self.point, self.limits = study, point, limits
        self.pools = np.arange(self.counts.size).reshape(self.counts.shape)
        self.fault = ""  # why some outcome of a draw is not allowed

    def at(self, states: np.ndarray) -> Self:
        """A copy whose `counts` have an axis of states, after that of the species."""
        many = copy.copy(self)
        many.counts = states.reshape(-1, *self.pools.shape).swapaxes(0, 1).astype(float, "C")
        return many

    def as_count(self, value: np.ndarray) -> np.ndarray:
        return round_half_up(value)

    def stops_in(self, states: np.ndarray) -> np.ndarray:
        """The number, from 1, of the first stop that holds in each state, or else 0."""
        found, many = np.zeros(len(states), np.int32), self.at(states) if self.stops else self
        for number, (name, stop) in reversed(list(enumerate(self.stops.items(), 1))):
            holds = many.sites(stop.when) & self.stop_sites[name]
            found[holds.any(axis=tuple(range(1, holds.ndim)))] = number
        return found

    def start(self, stored: np.ndarray | None) -> Branches:
        """`stored` has the counts that `run.start` gives, by realisation, species and site."""
        branches = self._branches(self.counts.reshape(1, -1).astype(np.int32))
        given = self.study.run.start.found.species if self.study.run.start else ()
        for species in (s for s in self.model.species if s.name not in given):
            if (initial := initial_of(self.model, species)) is not None:
                for site in map(tuple, np.argwhere(self.free[self.index[species.name]])):
                    meaning = f"the initial count of {species.name}"
                    self._set(branches, species.name, initial, site, meaning)
                    branches.merge()
                    self.limits.check_states(len(branches.rows), self.pools.size)
            elif species.total is not None:
                self._scatter(branches, species, species.total)
        if stored is not None:
            branches.split(np.full(len(stored), 1 / len(stored)), _STORED)
            for name, counts in zip(given, stored.swapaxes(0, 1), strict=True):
                free = self.free[self.index[name]].ravel()
                pools = self.pools[self.index[name]].ravel()[free]
                branches.after[:, pools] = counts[:, free][branches.drawn[_STORED]]
            branches.merge()
        return self._noted(branches)

    def _scatter(self, branches: Branches, species: Species, total: Expression) -> None:
        """Each site takes a binomial share of the copies that are left."""
        meaning, odds = f"the total of {species.name}", self.shares(species)
        branches.draw_count(_LEFT, nearest(total), (0,) * odds.ndim, meaning)
        sites = list(map(tuple, np.argwhere(odds > 0)))
        if not sites and branches.drawn[_LEFT].any():
            raise StudyError(f"{meaning} has no free site to be scattered over")
        rests = np.cumsum([odds[site] for site in reversed(sites)])[::-1]
        for site, rest in zip(sites, rests, strict=True):
            share = Call("binomial", (Name(_LEFT), Number(float(odds[site] / rest))))
            self._set(branches, species.name, share, site, meaning)
            branches.drawn[_LEFT] = branches.drawn[_LEFT] - branches.drawn[_COUNT]
            branches.merge([_LEFT])
            self.limits.check_states(len(branches.rows), self.pools.size)
        branches.merge()

    def burst(self, reaction: Reaction, site: Site, states: np.ndarray) -> Branches:
        """A firing of a reaction with draws."""
        branches = self._branches(states)
        for name, draw in reaction.draw.items():
            branches.draw_count(_COUNT, draw, site, f"the draw {name} of {reaction.label}")
            for species in (s for s, drawn in reaction.drawn.items() if drawn == name):
                at = (self.index[species], *site)
                branches.after[:, self.pools[at]] += branches.drawn[_COUNT] * self.free[at]
        for species, copies in reaction.change.items():
            at = (self.index[species], *site)
            branches.after[:, self.pools[at]] += copies * self.free[at]
        return self._noted(branches)

    def event(self, number: int, sites: np.ndarray, states: np.ndarray) -> Branches:
        """What an event does to the counts, in some sites."""
        event, branches = self.model.events[number], self._branches(states)
        for site in map(tuple, np.argwhere(sites)):
            for name, draw in event.draw.items():
                value = branches.value(draw, site, f"the draw {name} of events.{number}")
                branches.drawn[name] = value
            for name, new in event.set.items():
                if name in self.index and self.free[self.index[name], *site]:
                    meaning = f"the value that events.{number} gives to {name}"
                    self._set(branches, name, new, site, meaning)
            branches.merge()
        return self._noted(branches)

    def due_events(self) -> Iterator[int]:
        """The timed events of this moment, in their order."""
        for number, time in enumerate(self.event_times):
            if time <= self.time:
                self.event_times[number] = next(self.schedules[number], math.inf)
                if self.event_sites[number].any():
                    yield number

    def set_by(self, number: int, states: np.ndarray) -> np.ndarray:
        """Set an event's parameters. Returns the states, with the counts that are then held."""
        new = {n: e for n, e in self.model.events[number].set.items() if n not in self.index}
        self.assign(number, self.event_sites[number], {n: self.value(e) for n, e in new.items()})
        return np.where(self.free.ravel(), states, self.counts.ravel().astype(states.dtype))

    def _set(
        self, branches: Branches, name: str, new: Expression, site: Site, meaning: str
    ) -> None:
        branches.draw_count(_COUNT, new, site, meaning)
        branches.after[:, self.pools[self.index[name], *site]] = branches.drawn[_COUNT]

    def _noted(self, branches: Branches) -> Branches:
        self.fault = branches.fault or self.fault
        return branches

    def _branches(self, states: np.ndarray) -> Branches:
        def value(
            expression: Expression, site: Site, rows: np.ndarray, drawn: dict[str, np.ndarray]
        ) -> np.ndarray:
            read = names(expanded := self.model.expand(expression))
            many = self if read.isdisjoint(self.index) else self.at(states[rows])
            own = {name: drawn[name].reshape(-1, *[1] * len(site)) for name in read & drawn.keys()}
            scope = {**many.scope(), **own}
            found = evaluate(expanded, scope, inside=self.inside, gather=self.gather)
            return in_site(np.broadcast_to(found, (len(rows), *self.model.shape)), site)

        return Branches(states, value, self.limits)


RandomJump = Callable[[np.ndarray], Branches]
