"""A plain, slow simulator of any study, which says what the kernels must do.

It is Gillespie's direct method, with every rate worked out afresh at every step, and it is meant to
be read and stepped through. `models/process/rules.py` holds the rules for events, holds and stops,
and `netting.py`, beside this file, the rules of netting. It always samples the process itself,
whatever `run.method` says.

    outputs = Realisation(study, numpy.random.default_rng(1)).run()
"""

import contextlib
import functools
import heapq
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from support.front import Front
from support.netting import net, stride_length

from thetasweep.models.description.reaction import Reaction
from thetasweep.models.description.species import Species
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.enclosure import enclose
from thetasweep.models.expression.evaluate import evaluate, round_half_up
from thetasweep.models.expression.nodes import Call, Curve, Expression, Name, functions, names
from thetasweep.models.expression.switches import time_switches
from thetasweep.models.process.guards import STRIDE, Guard, guards, stride_share, watched_conditions
from thetasweep.models.process.netting import Pair, netted_hops, netted_pairs, strides
from thetasweep.models.process.rounding import initial_of, is_fraction
from thetasweep.models.process.rules import GAINS, Process

CountIndex = tuple[int, ...]  # an index into the counts: a species, and then a site
Change = dict[CountIndex, int]  # what one firing adds to the counts
Channel = tuple[float, Callable[[], None]]  # a rate, and what a firing does


def round_at_random(amount: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Round up or down so that the mean is kept. A whole number uses no random number."""
    counts, chosen = round_half_up(amount), is_fraction(amount)
    whole, part = np.divmod(np.asarray(amount)[chosen], 1)
    counts[chosen] = whole + (random.random(len(part)) < part)
    return counts


class Realisation(Process):
    """One realisation at one `point`, which maps each key of the sweep to its value.

    Its `number` matters only to a start from a store.
    """

    def __init__(
        self,
        study: StudyDescription,
        random: np.random.Generator,
        point: Mapping[str, float] | None = None,
        number: int = 0,
    ) -> None:
        model, point = study.model, point or {}
        self.study, self.random, self.firings = study, random, 0
        super().__init__(model, point, study.run.times[-1], study.run.stops, self.draw)
        self.swept_theta = point.get("theta")
        self.site_list = list(np.ndindex(model.shape))
        self.stride_share = stride_share(model, study.run, study.record)
        self.hopping_net = netted_hops(model, study.run.scope)
        self.pairs = (
            netted_pairs(model, study.run.scope) if study.may_net or "theta" in point else []
        )
        self.gains: dict[float, list[Change]] = {}  # by the time until which they are delayed
        self.fired = np.zeros(len(model.reactions), int)
        paired = {number for pair in self.pairs for number in (*pair.forward, *pair.backward)}
        self.unpaired = [number for number in range(len(model.reactions)) if number not in paired]
        self.timed = [r for r in model.reactions if model.reads_time(model.law_of(r))]
        self.random_events = {n: model.expand(e.rate) for n, e in enumerate(model.events) if e.rate}
        self.timed_hops = [name for name, hops in self.hops.items() if model.reads_time(hops.law)]
        self.is_timed = bool(self.timed or self.timed_hops) or any(
            map(model.reads_time, self.random_events.values())
        )
        self.watched = watched_conditions(model, study.run, study.record)
        whens = [c.when for c in self.watched if c.when and model.reads_time(c.when)]
        self.switches = [switch for when in whens for switch in time_switches(model.expand(when))]
        for species in model.species:
            self.start(species)
        if start := study.run.start:
            counts = start.found.counts[start.places(model, study.run.theta, point)[0]]
            self.start_from(start.found.species, counts[number % len(counts)])
        self.watched_sites = [self.sites(c.where) for c in self.watched]
        self.guards: dict[tuple, list[Guard]] = {}  # by change and pair
        self.lookahead = math.inf  # how far ahead the last bound on the total rate held
        self.recorder = Recorder(self)

    # The start

    def draw(self, name: str, *arguments: Any, size: tuple[int, ...] | None = None) -> Any:
        """NumPy's distributions have the same names and arguments as a study's."""
        if name == "binomial":
            arguments = (round_half_up(arguments[0]).astype(int), arguments[1])
        if name == "geometric":  # NumPy's counts the trials up to a success
            return self.random.geometric(1 / (1 + arguments[0]), size) - 1
        return getattr(self.random, name)(*arguments, size=size)

    def draw_in_sites(self, name: str, *arguments: np.ndarray) -> np.ndarray:
        """A bad argument gives NaN, which is an error only in a site that uses it."""
        drawn, shape = np.full(self.model.shape, math.nan), self.model.shape
        for site in self.site_list:
            with contextlib.suppress(ValueError):
                drawn[site] = self.draw(name, *(np.broadcast_to(a, shape)[site] for a in arguments))
        return drawn

    def as_count(self, value: np.ndarray) -> np.ndarray:
        return round_at_random(value, self.random)

    def start(self, species: Species) -> None:
        free = self.free[self.index[species.name]]
        if (initial := initial_of(self.model, species)) is not None:
            count = self.value(initial, lambda *call: self.draw(*call, size=free.shape))
            self.put(species.name, free, count, f"the initial count of {species.name}")
        elif species.total is not None:
            total = round_half_up(self.value(species.total, self.draw).flat[0])
            self.require(total >= 0, total, f"the total of {species.name}")
            sites = (odds := self.shares(species)) > 0
            if total and not sites.any():
                raise StudyError(
                    f"the total of {species.name} has no free site to be scattered over"
                )
            shares = self.random.multinomial(int(total), odds.ravel())
            self.put(species.name, sites, shares.reshape(free.shape), "a share of a total")

    # What can fire, and how fast

    def channels(self) -> list[Channel]:
        """Each way in which the counts can change now, with its rate after netting."""
        theta = self.swept_theta
        if theta is None:
            theta = self.value(self.study.run.theta).flat[0]
        changes: list[Channel] = [
            (rate, partial(self.fire, change))
            for rate, change in (*self.reactions(theta), *self.crossings(theta))
            if any(self.free[at] for at in change)
        ]
        return [c for c in (*self.single_reactions(), *changes, *self.triggers()) if c[0] > 0]

    def change(self, number: int, site: tuple[int, ...]) -> Change:
        change = self.model.reactions[number].change
        return {(self.index[name], *site): copies for name, copies in change.items()}

    def single_reactions(self) -> Iterator[Channel]:
        for number in self.unpaired:
            rates = self.checked_propensity(self.model.reactions[number])
            yield from ((rates.item(s), partial(self.react, number, s)) for s in self.site_list)

    def reactions(self, theta: float) -> Iterator[tuple[float, Change]]:
        """The rates and changes of the reactions that are in opposing pairs."""
        for pair in self.pairs:
            a, b = (
                np.sum([self.checked_propensity(self.model.reactions[n]) for n in side], axis=0)
                for side in (pair.forward, pair.backward)
            )
            for site in self.site_list:
                change = self.change(pair.forward[0], site)
                yield from self.opposed(a.item(site), b.item(site), change, theta, pair)

    def triggers(self) -> Iterator[Channel]:
        """The events that come at a rate: in each of their sites, or in all at once."""
        for number, law in self.random_events.items():
            sites, rates = self.event_sites[number], self.value(law)
            self.require(
                (rates >= 0) & (rates < math.inf) | ~sites, rates, f"the rate of events.{number}"
            )
            if not self.model.events[number].independent:
                yield rates.flat[0], partial(self.trigger, number, sites)
                continue
            for site in self.site_list:
                alone = np.zeros(self.model.shape, bool)
                alone[site] = True
                yield rates.item(site) if sites[site] else 0.0, partial(self.trigger, number, alone)

    def crossings(self, theta: float) -> Iterator[tuple[float, Change]]:
        for name, hops in self.hops.items():
            for edge, rates in zip(hops.edges.ends.T, self.hop_rates(name).T, strict=True):
                here, there = ((self.index[name], *self.site_list[site]) for site in edge)
                a, b = rates[0] * self.counts[here], rates[1] * self.counts[there]
                own_theta = theta if name in self.hopping_net else math.inf
                yield from self.opposed(a, b, {here: -1, there: 1}, own_theta)

    def opposed(
        self, a: float, b: float, change: Change, theta: float, pair: Pair | None = None
    ) -> Iterator[tuple[float, Change]]:
        """The rates and changes, after netting, of a change at the rate a and its opposite at b."""
        if a == b == 0:
            return
        if self.study.run.noise == "drop":
            a, b = net(a, b, [self.counts[at] for at in change], theta)
            rates = {1: a, -1: b}
        else:
            n = min(self.counts[at] / copies**2 for at, copies in change.items())
            room = min(self.recorder.distance(at) / abs(by) for at, by in change.items())
            is_clear = functools.partial(self.is_clear, change, pair)
            k = stride_length(a, b, n, theta, room, is_clear, self.stride_share)
            rates = strides(a, b, k)
        for firings, rate in rates.items():
            yield rate, {at: firings * copies for at, copies in change.items()}

    def is_clear(self, change: Change, pair: Pair | None, k: int) -> bool:
        """Whether the guards allow strides of k firings, in each site that they change."""
        scope = {**self.scope(), STRIDE.name: np.array(k)}
        has_passed = [time < math.inf for time in self.recorder.first_times.values()]
        by_name = {self.model.species_names[at[0]]: copies for at, copies in change.items()}
        if (key := (*by_name.items(), pair and pair.forward)) not in self.guards:
            whens = [condition.when for condition in self.watched]
            self.guards[key] = guards(
                self.model, by_name, pair, whens, self.study.record.first_passage
            )
        for guard in self.guards[key]:
            clear = evaluate(guard.is_clear, scope, inside=self.inside, gather=self.gather)
            blocked = np.full(self.model.shape, clear == 0)
            if guard.condition is not None:
                is_over = guard.condition < len(has_passed) and has_passed[guard.condition]
                blocked &= self.watched_sites[guard.condition] & (not is_over)
            if any(blocked[at[1:]] for at in change):
                return False
        return True

    def checked_propensity(self, reaction: Reaction) -> np.ndarray:
        self.check_propensity(reaction, rate := self.propensity(reaction))
        return rate

    def rise_with_time(self, until: float) -> float:
        """The most that time alone can add to the total rate, from now until then.

        A propensity that rises or falls by so much cannot add more than that to a netted pair.
        """
        room, interval = 0.0, {"time": (np.asarray(self.time), np.asarray(until))}
        for reaction in self.timed:
            low, high = enclose(self.model.law_of(reaction), self.scope(), interval, self.gather)
            room += float(self.propensity(reaction, high - np.maximum(low, 0)).sum())
        for number, law in self.random_events.items():
            low, high = enclose(law, self.scope(), interval, self.gather)
            room += float(np.where(self.event_sites[number], high - np.maximum(low, 0), 0).sum())
        for name in self.timed_hops:
            hops = self.hops[name]
            low, high = hops.bounds(lambda part: enclose(part, self.scope(), interval, self.gather))
            copies = self.counts[self.index[name]].ravel()[hops.edges.ends]
            room += float((copies * np.where(copies > 0, high - np.maximum(low, 0), 0)).sum())
        return room

    def next_switch(self, switch: Call, until: float) -> float:
        """The first instant at which time alone changes a comparison, or else `until`."""
        scope: dict[str, np.ndarray] = {}

        def fold(node: Expression) -> Expression:
            """Put a name in the place of each part that time leaves alone."""
            if isinstance(node, Curve) or node == Name("time"):
                return node
            if isinstance(node, Call) and "time" in names(node):
                return Call(node.function, tuple(map(fold, node.arguments)))
            scope[name := f"part {len(scope)}"] = self.value(node)
            return Name(name)

        folded, now, intervals = fold(switch), self.value(switch), [(self.time, until)]
        fixed = ~self.inside
        if functions(folded).isdisjoint(("if", "pow", "and", "or")):  # then a NaN reaches the top
            fixed = fixed | np.isnan(list(scope.values())).any(axis=0)
        while intervals:
            first, last = intervals.pop()
            low, high = enclose(folded, scope, {"time": (np.asarray(first), np.asarray(last))})
            if ((low == now) & (high == now) | fixed).all():
                continue
            if first < (middle := first + (last - first) / 2) < last:
                intervals += [(middle, last), (first, middle)]
            elif ((evaluate(folded, {**scope, "time": last}) != now) & self.inside).any():
                return last
        return until

    def rise_with_shorter_strides(self) -> float:
        """The most that shorter strides can add to the total rate, as time alone passes."""
        if not (self.timed or self.timed_hops) or self.study.run.noise == "drop":
            return 0.0
        return sum(rate for rate, _ in (*self.reactions(math.inf), *self.crossings(math.inf)))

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

        Where rates depend on time, firings are proposed at a bound on the total rate, and each is
        accepted with the true total's share of that bound, as in Lewis and Shedler's thinning.
        """
        channels, self.lookahead = self.channels(), 4 * self.lookahead
        horizon = min(horizon, self.time + self.lookahead)
        while not (room := self.rise_with_time(horizon)) * (horizon - self.time) <= 1:
            if (middle := (self.time + horizon) / 2) in (self.time, horizon):
                room = 0.0  # no instant lies between them
                break
            horizon, self.lookahead = middle, middle - self.time
        bound = sum(rate for rate, _ in channels) + room + self.rise_with_shorter_strides()
        proposal = self.time + self.random.exponential() / bound if bound > 0 else math.inf
        turned = None
        for switch in self.switches:
            until = min(math.nextafter(proposal, math.inf), horizon)
            if (horizon := self.next_switch(switch, until)) < until:
                turned = switch
        self.recorder.accumulate(min(proposal, horizon))
        self.time = min(proposal, horizon)
        if proposal < horizon:
            pick = self.random.uniform(0, bound)
            for rate, fire in self.channels() if self.is_timed else channels:
                if (pick := pick - rate) < 0:
                    self.firings, self.halts = self.firings + 1, []
                    fire()
                    break
        if not self.settle() and turned:
            self.count_halt(f"the comparison {turned} turns")
        if not self.end_reason and self.firings == self.study.run.max_events:
            self.end_reason = "max_events"

    def trigger(self, number: int, sites: np.ndarray) -> None:
        self.pending[number] = sites

    def react(self, number: int, site: tuple[int, ...]) -> None:
        """Draws and the delay read the state before the firing. Only net gains are delayed."""
        reaction, change = self.model.reactions[number], self.change(number, site)
        self.fired[number] += 1
        for name, draw in reaction.draw.items():
            value = np.asarray(self.value(draw, self.draw_in_sites)[site])
            meaning = f"the draw {name} of {reaction.label}"
            self.require((value >= -0.5) & (value < self.most_copies + 0.5), value, meaning)
            copies = int(self.as_count(value))
            for species in (s for s, drawn in reaction.drawn.items() if drawn == name):
                change[self.index[species], *site] += copies
        if reaction.delay is not None:
            delay = np.asarray(self.value(reaction.delay, self.draw_in_sites)[site])
            self.require((delay >= 0) & (delay < math.inf), delay, f"the delay of {reaction.label}")
            if self.time + delay > self.time:
                gains = {at: copies for at, copies in change.items() if copies > 0}
                change = {at: copies for at, copies in change.items() if copies < 0}
                self.gains.setdefault(then := self.time + float(delay), []).append(gains)
                if len(self.gains[then]) == 1:  # they come together, and before any event
                    gain: Callable[[], None] = partial(self.gain, then)
                    heapq.heappush(self.delayed, (then, GAINS, gain))
        self.fire(change)

    def gain(self, time: float) -> None:
        for gains in self.gains.pop(time):
            self.fire(gains)

    def fire(self, change: Change) -> None:
        for at, copies in change.items():
            self.counts[at] += copies * self.free[at]
            if self.counts[at] > self.most_copies:
                name = self.model.species_names[at[0]]
                raise StudyError(f"the count of {name} overflowed {self.moment(at[1:])}")

    def test_conditions(self) -> None:
        self.recorder.observe()
        super().test_conditions()


class Recorder:
    """The outputs of one realisation. Moments and histograms follow from its `counts`."""

    def __init__(self, state: Realisation) -> None:
        self.state, self.record = state, state.study.record
        record, shape = self.record, state.model.shape
        self.rows = [state.index[name] for name in record.species]
        self.varied = {name: state.constants[name] for name in state.model.vary}
        self.series: dict[str, list[Any]] = {}
        self.path: list[tuple[float, list[float]]] = []
        self.wave: list[tuple[float, float]] = []  # the time, and how far the front has advanced
        if (wave := record.wave_speed) and (lattice := state.model.lattice):
            free, wraps = state.free[state.index[wave.species]], lattice.boundary[0] == "periodic"
            self.front = Front(state.allowed_sites[wave.species], free, wraps)
        self.first_times = dict.fromkeys(record.first_time, math.inf)
        self.first_sites = {name: state.sites(c.where) for name, c in record.first_time.items()}
        levels = record.first_passage.levels if record.first_passage else ()
        self.passages = np.full((len(levels), *shape), math.inf)
        self.integral = np.zeros(state.counts.shape)
        self.occupancy = np.zeros(record.occupancy.bins if record.occupancy else ())
        self.occupied = record.occupancy.sites(state.model) if record.occupancy else None

    def observe(self) -> None:
        """Update paths and passage times. Called for every state, even one that lasts no time."""
        state = self.state
        if self.record.path:
            counts = state.counts[self.rows].tolist()
            if not self.path or counts != self.path[-1][1]:
                self.path.append((state.time, counts))
        for name, condition in self.record.first_time.items():
            if (state.sites(condition.when) & self.first_sites[name]).any():
                self.first_times[name] = min(self.first_times[name], state.time)
        if passage := self.record.first_passage:
            count = state.counts[state.index[passage.species]]
            for row, level in enumerate(passage.levels):
                reached = count >= level if passage.direction == "up" else count <= level
                now = np.where(reached, state.time, math.inf)
                self.passages[row] = np.minimum(self.passages[row], now)

    def distance(self, at: CountIndex) -> float:
        """How far a count is from the next level of `first_passage` that it has yet to reach."""
        passage = self.record.first_passage
        if not passage or at[0] != self.state.index[passage.species]:
            return math.inf
        ahead = np.array(passage.levels)[[times[at[1:]] == math.inf for times in self.passages]]
        return np.abs(ahead - self.state.counts[at]).min(initial=math.inf)

    def accumulate(self, until: float) -> None:
        """Add to the time averages and occupancies the interval from now until then."""
        state = self.state
        if average := self.record.time_average:
            self.integral += state.counts * max(0.0, until - max(state.time, average.start))
        if occupancy := self.record.occupancy:
            counts = [state.counts[state.index[name]][self.occupied] for name in occupancy.of]
            bins = tuple(np.minimum(counts, np.c_[list(occupancy.bins)] - 1).astype(int))
            np.add.at(self.occupancy, bins, max(0.0, until - max(state.time, occupancy.start)))

    def snapshot(self) -> None:
        """Record the state at a recorded time. After a stop, it stays as it was then."""
        state, model = self.state, self.state.model
        counts = state.counts[self.rows].astype(int)
        now: dict[str, Any] = {"counts": counts, "totals": counts.reshape(len(counts), -1).sum(1)}
        for name, expression in model.observables.items():
            value = state.value(expression)
            wide = model.is_lattice_wide(expression)
            now[name] = value.flat[0] if wide else np.where(state.inside, value, 0.0)
        if self.record.firings:
            now["firings"] = state.fired[self.record.firings.reactions(model)]
        if model.derived:
            values = [state.value(expression) for expression in model.derived.values()]
            now["derived"] = np.where(state.inside, values, 0.0)
        for name, value in now.items():
            self.series.setdefault(name, []).append(value)
        if wave := self.record.wave_speed:
            own, behind = state.counts[state.index[wave.species]], state.value(wave.behind).flat[0]
            self.wave.append((state.time, self.front.advance(own, behind)))

    def outputs(self) -> dict[str, np.ndarray]:
        state, record, lattice = self.state, self.record, self.state.model.lattice
        found: dict[str, Any] = {**self.series, **self.first_times, **self.varied}
        found |= {"events": state.firings, "end_time": state.time}
        found["end_reason"] = state.end_reason or "time"
        if record.first_passage:
            found["first_passage"] = self.passages
        if record.path:  # with no padding
            found["path_time"], found["path_counts"] = zip(
                *self.path[: record.path.steps], strict=True
            )
        if record.occupancy:
            if record.occupancy.overflows(self.occupancy):
                raise StudyError(record.occupancy.overflow(self.occupancy))
            found["occupancy"] = self.occupancy
        if average := record.time_average:
            length = state.time - average.start if state.time > average.start else math.nan
            found["time_average"] = [
                self.integral[state.index[name]] / (length if name in average.of else math.nan)
                for name in record.species
            ]
        if record.wave_speed and lattice:
            times, advances = np.transpose(self.wave[1:])
            speed = lattice.spacing * advances / np.diff(state.study.run.times)
            found["wave_speed"] = np.where(times < state.study.run.times[1:], math.nan, speed)
        return {name: np.asarray(value) for name, value in found.items()}
