"""The distribution at the recorded times, by finite state projection.

Whatever leaves the set of states is gone for good. So every probability is a lower bound, and all
that has left bounds their errors (Munsky and Khammash 2006). A step that loses too much is taken
again in a larger set, and states that have emptied are dropped.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import integrate, sparse

from thetasweep.analysis.master_equation.channels import Channels
from thetasweep.analysis.master_equation.limits import SIMULATE, USUAL_STATES, TooLarge, Unaccounted
from thetasweep.analysis.master_equation.projection import LOST, OUTSIDE, Projection
from thetasweep.analysis.master_equation.propagation import Propagator
from thetasweep.analysis.master_equation.states import Distribution, merged

# Shares of the tolerance: for what goes outside, at once and then evenly over the time; for the
# tails of draws; for integrating rates that vary; and for rounding.
AT_ONCE, OVER_TIME, FOR_DRAWS, FOR_STEPS, FOR_ROUNDING = 0.05, 0.5, 0.1, 0.3, 0.04
NEGLIGIBLE = 1e-7  # of what a step may lose: a state that holds less is dropped
LEAST_GROWTH = 64  # states
FREE_WORK, MOST_WORK = 3e9, 3e11  # terms of sparse products: some seconds, and some minutes
BUILDING = 500  # such terms, to list a transition
MOST_STEPS, LEAST_STEP_ERROR = 50_000, 3e-14  # with rates that vary


class Evolution:
    """The distribution of a study at one point, as time passes."""

    def __init__(self, channels: Channels, stored: np.ndarray | None) -> None:
        self._channels, self._rules = channels, channels.rules
        self._tolerance = self._rules.limits.tolerance
        self._outside = self._lost = self._integration = self._work = self._jumps = 0.0
        start = self._rules.start(stored)
        self._lose(start.lost[0])
        # Those that a stop ended before the last break, with the stop's number as a last column.
        self._ended = np.zeros((0, start.after.shape[1] + 1), np.int32), np.zeros(0)
        self._settle(start.after, start.weights)
        self.most_states = self.space.size

    def at(self, times: tuple[float, ...]) -> Iterator[Distribution]:
        rules, breaks = self._rules, list[float]()
        for time in times:
            while rules.time < time:
                if not breaks:
                    breaks = self._channels.breaks(min(rules.next_event_time(), rules.end))[::-1]
                advance = self._integrate if self._channels.is_varying else self._propagate
                advance(min(time, breaks[-1]))
                if rules.time == breaks[-1]:
                    breaks.pop()
                    if self._channels.timed or rules.next_event_time() == rules.time:
                        self._end_stopped(self.space.states, self.probability, self.space.stops)
                        self._settle(self.space.states, self.probability)
            yield self.distribution()

    def distribution(self) -> Distribution:
        (ended, chances), space = self._ended, self.space
        rounding = min(1e-13 + 4e-16 * self._jumps, FOR_ROUNDING * self._tolerance)
        return Distribution(
            np.concatenate([space.states, ended[:, :-1]]),
            np.concatenate([np.maximum(self.probability, 0), chances]),
            np.concatenate([space.stops, ended[:, -1]]),
            self._outside + self._lost + self._integration + rounding,
        )

    def _settle(self, states: np.ndarray, probability: np.ndarray) -> None:
        """Fire the events that are due, with the stops tested before each."""
        rules = self._rules
        for number in rules.due_events():
            self._end_stopped(states, probability, rules.stops_in(states))
            rows = np.flatnonzero(probability > 0)
            branches = rules.event(number, rules.event_sites[number], states[rows])
            self._lose(branches.lost @ probability[rows])
            weights = probability[rows][branches.rows] * branches.weights
            # The states that were there before are likely to be needed again.
            states = rules.set_by(number, np.concatenate([branches.after, states]))
            states, probability = merged(states, np.pad(weights, (0, len(probability))))
        self.space, self.probability = Projection(self._channels, states), probability
        self._propagator: Propagator | None = None

    def _end_stopped(self, states: np.ndarray, probability: np.ndarray, stops: np.ndarray) -> None:
        if (rows := np.flatnonzero((stops > 0) & (probability > 0))).size:
            ended = np.concatenate([self._ended[0], np.column_stack([states[rows], stops[rows]])])
            self._ended = merged(ended, np.append(self._ended[1], probability[rows]))
            probability[rows] = 0

    def _lose(self, probability: float) -> None:
        self._lost += probability
        if self._lost > FOR_DRAWS * self._tolerance:
            raise Unaccounted

    def _allowed(self, until: float) -> float:
        """What may yet go outside, up to a time."""
        share = AT_ONCE + OVER_TIME * until / self._rules.end
        return max(share * self._tolerance - self._outside, 1e-15 * self._tolerance)

    def _check_faults(self, is_faulty: np.ndarray, probability: np.ndarray) -> float:
        """The probability of states in which a simulation would fail. It must be negligible."""
        held = np.where(is_faulty, probability, 0)
        if self._lost + held.sum() > FOR_DRAWS * self._tolerance and held.sum() > self._lost:
            raise self._channels.refuse(self.space.states[held.argmax()])
        return float(held.sum())

    def _accept(self, after: np.ndarray, time: float) -> None:
        self._rules.time, self.probability = time, after[:OUTSIDE]
        self._outside += max(after[OUTSIDE], 0)
        self._lose(max(after[LOST], 0) + self._check_faults(self.space.is_faulty, self.probability))
        self.probability[self.space.is_faulty] = 0

    def _grow(self, seen: np.ndarray, allowed: float, may_drop: bool, is_far: bool = False) -> None:
        """`is_far` says that the set was left early in a step."""
        space, kept = self.space, np.ones(self.space.size, bool)
        if may_drop:
            negligible = NEGLIGIBLE * allowed / max(1, space.size / 1e5)
            kept = np.maximum(seen, self.probability) > negligible
            self._outside += abs(self.probability[~kept]).sum()
        self._propagator, self._work = None, self._work + BUILDING * space.rates.nnz
        may_leave = self._channels.is_varying or space.rates[:, [space.size]].toarray()[:, 0] > 0
        wanted = max(int(kept.sum() * (2 if is_far and not may_drop else 0.5)), LEAST_GROWTH)
        self.space = space.grown(seen * may_leave, wanted, kept)
        self.probability = np.pad(self.probability[kept], (0, self.space.size - kept.sum()))
        self.most_states = max(self.most_states, self.space.size)

    def _propagate(self, until: float) -> None:
        rules, may_drop = self._rules, True
        while rules.time < until:
            propagator = self._propagator = self._propagator or Propagator(self.space.rates)
            lapse = propagator.longest(until - rules.time)
            end = until if lapse == until - rules.time else rules.time + lapse
            allowed, before = self._allowed(end), np.pad(self.probability, (0, 2))
            after, seen, work, gone = propagator.step(before, lapse, allowed / 1000, allowed)
            size, pools = self.space.states.shape
            # Only a set in many dimensions is left so quickly, and it would have to grow a lot.
            is_large = 32 * size > max(rules.limits.most_states(pools), 1e5)
            if gone > 0.1 and not may_drop and is_large:
                raise rules.limits.too_many(pools)
            self._spend(work, propagator.work_for(rules.end - rules.time))
            if after is None or after[OUTSIDE] > allowed * 0.99:
                is_far = 0 < work < propagator.work_for(lapse) / 10
                self._grow(seen[:OUTSIDE], allowed, may_drop, is_far)
                may_drop = False
                continue
            self._outside, may_drop = self._outside + allowed / 1000, True
            self._jumps += min(propagator.rate * lapse, 1e4)
            self._accept(after, end)
            steps = round((until - end) / lapse)
            self._extrapolate(before, after, propagator.is_left, steps, until)

    def _extrapolate(
        self, before: np.ndarray, after: np.ndarray, is_left: np.ndarray, steps: int, until: float
    ) -> None:
        """Take many more steps at once, if the last one only scaled the states that are left.

        No later step can depart from that by more than the last one did.
        """
        running, gains = before[is_left].sum(), np.where(is_left, 0, after - before)
        if not steps or running <= 0:
            return
        loss = min(max(gains.sum() / running, 1e-300), 1 - 1e-16)
        error = abs(after - (1 - loss) * before)[is_left].sum() * steps
        decay = steps * math.log1p(-loss)
        gains *= (1 - loss) * -math.expm1(decay) / loss
        allowed = self._allowed(until) / 4
        if error <= allowed < gains[OUTSIDE] and steps > 10:
            self._grow(after[:OUTSIDE], allowed, may_drop=False)
        elif max(error, gains[OUTSIDE]) <= allowed:
            self._outside += error
            gains[:OUTSIDE] += np.where(is_left, math.exp(decay) * after, after)[:OUTSIDE]
            self._accept(gains, until)

    def _spend(self, work: float, ahead: float) -> None:
        self._work += work
        most = MOST_WORK * max(1, self._rules.limits.states / USUAL_STATES)
        if self._work > FREE_WORK and ahead > most:
            raise TooLarge(
                f"the master equation would take too long: it has {self.space.size:,} states "
                f"{self._rules.moment()}, and rates that are fast for the time to be covered. "
                f"{SIMULATE}. For the end alone, use steady=True"
            )

    def _integrate(self, until: float) -> None:
        """Where rates vary. The error of each step is estimated, and is not a strict bound."""
        rules, may_drop = self._rules, True
        each = max(FOR_STEPS * self._tolerance / MOST_STEPS, 2 * LEAST_STEP_ERROR)
        while rules.time < until:
            flow = _Flow(self.space, math.nextafter(until, 0), self._check_faults)
            before, began = np.pad(self.probability, (0, 2)), rules.time
            errors = {"atol": (each - LEAST_STEP_ERROR) / len(before), "rtol": LEAST_STEP_ERROR}
            solver = integrate.DOP853(flow, began, before, until, **errors)
            while solver.status == "running":
                failure = solver.step()
                if failure or self._integration + each > FOR_STEPS * self._tolerance:
                    raise TooLarge(
                        f"the rates that vary in time cannot be followed to a tolerance of "
                        f"{self._tolerance:g} {rules.moment()}. {SIMULATE}"
                    )
                after = solver.y - np.pad(before[OUTSIDE:], (self.space.size, 0))
                self._spend(12 * flow.work, 4 * flow.work * flow.rate * (rules.end - solver.t))
                if after[OUTSIDE] > (allowed := self._allowed(solver.t)):
                    rules.time = flow.worst_time
                    self._grow(flow.worst + abs(after[:OUTSIDE]), allowed, may_drop)
                    rules.time, may_drop = solver.t_old, False
                    break
                self._integration += each
                self._accept(after, solver.t)
                before, may_drop, flow.most = solver.y, True, 0.0


class _Flow:
    """The right side of the master equation. It notes when the most was flowing outside."""

    def __init__(
        self, space: Projection, last: float, check: Callable[[np.ndarray, np.ndarray], float]
    ) -> None:
        """A rate may jump just after the time `last`."""
        self._space, self._last, self._check = space, last, check
        leaving = space.rates.sum(axis=1)
        diagonal = sparse.diags_array(leaving, shape=space.rates.shape)
        self._matrix = (space.rates - diagonal).T.tocsr()
        self.rate, self.work = leaving.max(), self._matrix.nnz + 20 * space.size + 100_000
        self.most, self.worst_time, self.worst = 0.0, last, np.zeros(space.size)

    def __call__(self, time: float, vector: np.ndarray) -> np.ndarray:
        rules, probability = self._space.channels.rules, vector[:OUTSIDE]
        rules.time = min(time, self._last)
        flow, is_faulty = self._space.varying_flow(probability)
        if is_faulty.any():
            self._check(is_faulty, probability)
        flow += self._matrix @ probability
        if abs(flow[OUTSIDE]) > self.most:
            self.most, self.worst_time = abs(flow[OUTSIDE]), rules.time
            self.worst = abs(probability)
        return flow
