"""A plain, slow simulator of any study, which says what the kernels must do.

It is Gillespie's direct method, with every rate worked out afresh at every step, and it is meant to
be read and stepped through. `process.py` holds the rules for events, holds and stops, and
`netting.py` the rules of netting. It always samples the process itself, whatever `run.method` says.

    outputs = Realisation(study, numpy.random.default_rng(1)).run()
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from thetasweep.models.errors import StudyError
from thetasweep.models.expression.enclosure import enclose
from thetasweep.models.expression.evaluate import evaluate, round_half_up
from thetasweep.models.expression.nodes import names
from thetasweep.models.guards import STRIDE, guards, watched_conditions
from thetasweep.models.model import Reaction, Species
from thetasweep.models.netting import Pair, net, netted_hops, netted_pairs, stride_length, strides
from thetasweep.models.process import Process, edges_of, hop_rates, law_of
from thetasweep.models.study import Study

Cell = tuple[int, ...]  # an index into the counts: a species, and then a site
Change = dict[Cell, int]  # what one firing adds to the counts


class Realisation(Process):
    """One realisation at one `point`, which maps each key of the sweep to its value."""

    def __init__(
        self, study: Study, random: np.random.Generator, point: Mapping[str, float] | None = None
    ) -> None:
        model, point = study.model, point or {}
        self.study, self.random, self.firings = study, random, 0
        super().__init__(model, point, study.run.stops, self.draw)
        self.swept_theta = point.get("theta")
        self.edges = edges_of(model)
        self.site_list = list(np.ndindex(model.shape))
        self.hopping_net = netted_hops(model, study.run.scope)
        self.pairs = netted_pairs(model, study.run.scope)
        paired = {number for pair in self.pairs for number in (*pair.forward, *pair.backward)}
        self.unpaired = [number for number in range(len(model.reactions)) if number not in paired]
        clock = {"time"} - model.own_names
        self.timed = [r for r in model.reactions if clock & names(law_of(model, r))]
        for species in model.species:
            self.start(species)
        self.watched_sites = [self.sites(c.where) for c in watched_conditions(study)]
        self.recorder = Recorder(self)

    # The start

    def draw(self, name: str, *arguments: Any, size: tuple[int, ...] | None = None) -> Any:
        """NumPy's distributions have the same names and arguments as a study's."""
        if name == "binomial":
            arguments = (round_half_up(arguments[0]).astype(int), arguments[1])
        return getattr(self.random, name)(*arguments, size=size)

    def start(self, species: Species) -> None:
        free = self.free[self.index[species.name]]
        if species.initial is not None:
            count = self.value(species.initial, lambda *call: self.draw(*call, size=free.shape))
            self.put(species.name, free, count, f"the initial count of {species.name}")
        elif species.total is not None:
            total = round_half_up(self.value(species.total, self.draw).flat[0])
            self.require(total >= 0, total, f"the total of {species.name}")
            sites = free & self.sites(species.where)
            if total and not sites.any():
                raise StudyError(
                    f"the total of {species.name} has no free site to be scattered over"
                )
            shares = self.random.multinomial(int(total), sites.ravel() / max(1, sites.sum()))
            self.put(species.name, sites, shares.reshape(free.shape), "a share of a total")

    # What can fire, and how fast

    def channels(self) -> list[tuple[float, Change]]:
        """Each way in which the counts can change now, with its rate after netting."""
        theta = self.swept_theta
        if theta is None:
            theta = self.value(self.study.run.theta).flat[0]
        return [
            (rate, change)
            for rate, change in (*self.reactions(theta), *self.hops(theta))
            if rate > 0 and any(self.free[cell] for cell in change)
        ]

    def reactions(self, theta: float) -> Iterator[tuple[float, Change]]:
        reactions = self.model.reactions
        rates = [self.checked_propensity(reaction) for reaction in reactions]

        def change(number: int, site: tuple[int, ...]) -> Change:
            return {(self.index[name], *site): n for name, n in reactions[number].change.items()}

        for site in self.site_list:
            for number in self.unpaired:
                yield rates[number].item(site), change(number, site)
            for pair in self.pairs:
                a = sum(rates[number].item(site) for number in pair.forward)
                b = sum(rates[number].item(site) for number in pair.backward)
                yield from self.opposed(a, b, change(pair.forward[0], site), theta, pair)

    def hops(self, theta: float) -> Iterator[tuple[float, Change]]:
        for name in self.diffusion:
            for edge, rate in zip(self.edges.T, hop_rates(self, name, self.edges), strict=True):
                here, there = ((self.index[name], *self.site_list[site]) for site in edge)
                a, b = rate * self.counts[here], rate * self.counts[there]
                own_theta = theta if name in self.hopping_net else math.inf
                yield from self.opposed(a, b, {here: -1, there: 1}, own_theta)

    def opposed(
        self, a: float, b: float, change: Change, theta: float, pair: Pair | None = None
    ) -> Iterator[tuple[float, Change]]:
        """What becomes of a change at the rate a, and its opposite at the rate b."""
        if self.study.run.noise == "drop":
            a, b = net(a, b, [self.counts[cell] for cell in change], theta)
            rates = {1: a, -1: b}
        else:
            n = min(self.counts[cell] / copies**2 for cell, copies in change.items())
            room = min(self.recorder.distance(cell) / abs(by) for cell, by in change.items())
            k = stride_length(a, b, n, theta, room, lambda k: self.is_clear(change, pair, k))
            rates = strides(a, b, k)
        for firings, rate in rates.items():
            yield rate, {cell: firings * copies for cell, copies in change.items()}

    def is_clear(self, change: Change, pair: Pair | None, k: int) -> bool:
        """Whether the guards allow strides of k firings, in each site that they change."""
        conditions, scope = (
            watched_conditions(self.study),
            {**self.scope(), STRIDE.name: np.array(k)},
        )
        come = [time < math.inf for time in self.recorder.first_times.values()]
        by_name = {self.model.species_names[cell[0]]: copies for cell, copies in change.items()}
        for guard in guards(self.model, by_name, pair, [c.when for c in conditions]):
            blocked = np.full(self.model.shape, evaluate(guard.is_clear, scope) == 0)
            if guard.condition is not None:
                is_over = guard.condition < len(come) and come[guard.condition]
                blocked &= self.watched_sites[guard.condition] & (not is_over)
            if any(blocked[cell[1:]] for cell in change):
                return False
        return True

    def checked_propensity(self, reaction: Reaction) -> np.ndarray:
        self.check_propensity(reaction, rate := self.propensity(reaction))
        return rate

    def headroom(self, until: float) -> float:
        """The most that time alone can add to the total rate, from now until then.

        A propensity that rises or falls by so much cannot add more than that to a netted pair.
        """
        room, span = 0.0, {"time": (np.asarray(self.time), np.asarray(until))}
        for reaction in self.timed:
            low, high = enclose(law_of(self.model, reaction), self.scope(), span)
            room += float(self.propensity(reaction, high - np.maximum(low, 0)).sum())
        return room

    def unstridden(self) -> float:
        """The most that shorter strides can add to the total rate, as time alone passes."""
        if not self.timed or self.study.run.noise == "drop":
            return 0.0
        return sum(rate for rate, _ in self.reactions(math.inf))

    # The course of a realisation

    def run(self) -> dict[str, np.ndarray]:
        """The outputs, under the names that they have in a dataset."""
        self.begin()
        for time in self.study.run.times:
            while not self.end_reason and self.time < time:
                self.step(min(time, self.next_event_time()))
            self.recorder.snapshot()
        return self.recorder.outputs()

    def step(self, horizon: float) -> None:
        """Move on to the next firing, or else to the horizon.

        Where rates depend on time, firings are proposed at a ceiling on the total rate, and each is
        accepted with the true total's share of that ceiling, as in Lewis and Shedler's thinning.
        """
        channels = self.channels()
        while not (room := self.headroom(horizon)) * (horizon - self.time) <= 1:
            if (middle := (self.time + horizon) / 2) in (self.time, horizon):
                room = 0.0  # no instant lies between them
                break
            horizon = middle
        ceiling = sum(rate for rate, _ in channels) + room + self.unstridden()
        proposal = self.time + self.random.exponential() / ceiling if ceiling > 0 else math.inf
        self.recorder.dwell(min(proposal, horizon))
        self.time = min(proposal, horizon)
        if proposal < horizon:
            pick = self.random.uniform(0, ceiling)
            for rate, change in self.channels() if self.timed else channels:
                if (pick := pick - rate) < 0:
                    self.fire(change)
                    break
        self.settle()
        if not self.end_reason and self.firings == self.study.run.max_events:
            self.end_reason = "max_events"

    def fire(self, change: Change) -> None:
        self.firings += 1
        for cell, copies in change.items():
            self.counts[cell] += copies * self.free[cell]
            if self.counts[cell] > self.most_copies:
                name = self.model.species_names[cell[0]]
                raise StudyError(f"the count of {name} overflowed {self.moment(cell[1:])}")

    def test_conditions(self) -> None:
        self.recorder.notice()
        super().test_conditions()


class Recorder:
    """The outputs of one realisation. Moments and histograms follow from its `counts`."""

    def __init__(self, state: Realisation) -> None:
        self.state, self.record = state, state.study.record
        record, shape = self.record, state.model.shape
        self.rows = [state.index[name] for name in record.species]
        self.varied = {name: state.constants[name] for name in state.model.vary}
        self.series: dict[str, list[Any]] = {}
        self.wave: list[tuple[float, float, float]] = []  # time, total, and copies behind the front
        self.first_times = dict.fromkeys(record.first_time, math.inf)
        self.first_sites = {name: state.sites(c.where) for name, c in record.first_time.items()}
        levels = record.first_passage.levels if record.first_passage else ()
        self.passages = np.full((len(levels), *shape), math.inf)
        self.integral = np.zeros(state.counts.shape)
        self.occupancy = np.zeros([n + 1 for n in record.occupancy.max] if record.occupancy else ())

    def notice(self) -> None:
        """Look at every state, even one that lasts no time."""
        state = self.state
        for name, condition in self.record.first_time.items():
            if (state.sites(condition.when) & self.first_sites[name]).any():
                self.first_times[name] = min(self.first_times[name], state.time)
        if passage := self.record.first_passage:
            count = state.counts[state.index[passage.species]]
            for row, level in enumerate(passage.levels):
                reached = count >= level if passage.direction == "up" else count <= level
                now = np.where(reached, state.time, math.inf)
                self.passages[row] = np.minimum(self.passages[row], now)

    def distance(self, cell: Cell) -> float:
        """From a count to the next level of `first_passage` that it has yet to reach."""
        passage = self.record.first_passage
        if not passage or cell[0] != self.state.index[passage.species]:
            return math.inf
        ahead = np.array(passage.levels)[[times[cell[1:]] == math.inf for times in self.passages]]
        return np.abs(ahead - self.state.counts[cell]).min(initial=math.inf)

    def dwell(self, until: float) -> None:
        """The counts stay as they are from now until then."""
        state = self.state
        if average := self.record.time_average:
            self.integral += state.counts * max(0.0, until - max(state.time, average.start))
        if occupancy := self.record.occupancy:
            counts = [state.counts[state.index[name]][state.inside] for name in occupancy.of]
            bins = tuple(np.minimum(counts, np.c_[list(occupancy.max)]).astype(int))
            np.add.at(self.occupancy, bins, max(0.0, until - max(state.time, occupancy.start)))

    def snapshot(self) -> None:
        """A recorded time. After a stop, the state stays as it was then."""
        state, model = self.state, self.state.model
        counts = state.counts[self.rows].astype(int)
        now: dict[str, Any] = {"counts": counts, "totals": counts.reshape(len(counts), -1).sum(1)}
        for name, expression in model.observables.items():
            value = state.value(expression)
            wide = model.is_lattice_wide(expression)
            now[name] = value.flat[0] if wide else np.where(state.inside, value, 0.0)
        if model.derived:
            values = [state.value(expression) for expression in model.derived.values()]
            now["derived"] = np.where(state.inside, values, 0.0)
        for name, value in now.items():
            self.series.setdefault(name, []).append(value)
        if wave := self.record.wave_speed:
            total = state.counts[state.index[wave.species]].sum()
            self.wave.append((state.time, total, state.value(wave.behind).flat[0]))

    def outputs(self) -> dict[str, np.ndarray]:
        state, record, lattice = self.state, self.record, self.state.model.lattice
        found: dict[str, Any] = {**self.series, **self.first_times, **self.varied}
        found |= {"events": state.firings, "end_time": state.time}
        found["end_reason"] = state.end_reason or "time"
        if record.first_passage:
            found["first_passage"] = self.passages
        if record.occupancy:
            found["occupancy"] = self.occupancy
        if average := record.time_average:
            length = state.time - average.start if state.time > average.start else math.nan
            found["time_average"] = [
                self.integral[state.index[name]] / (length if name in average.of else math.nan)
                for name in record.species
            ]
        if record.wave_speed and lattice:
            times, totals, behind = np.transpose(self.wave)
            across = state.inside.reshape(lattice.shape[0], -1).sum(axis=1)
            advance = lattice.spacing * np.diff(totals) / (behind[1:] * across[across > 0].mean())
            speed = advance / np.diff(state.study.run.times)
            found["wave_speed"] = np.where(times[1:] < state.study.run.times[1:], math.nan, speed)
        return {name: np.asarray(value) for name, value in found.items()}
