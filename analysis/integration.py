"""Solving rate equations through their events."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import integrate

from thetasweep.analysis.rate_equations import RateEquations
from thetasweep.models.errors import StudyError
from thetasweep.models.expression import (
    COMPARISONS,
    SITE_NAMES,
    Call,
    Expression,
    Name,
    names,
    walk,
)
from thetasweep.models.model import Event

# The speed of an invading front is set by its far tail, so tiny amounts must be right too.
_TOLERANCES = {"rtol": 1e-8, "atol": 1e-12}
_WIDEST_BAND = 30  # of a Jacobian that is faster to treat as banded than as sparse
_EXPLICIT = 50_000  # unknowns beyond which factorising a Jacobian costs more than it saves
_STEPS_IN_TIME = 1000  # at least so many, where a rate depends on time
_LONGEST_CASCADE = 1000
_RUNAWAY = 1e100


def solve(equations: RateEquations, times: Sequence[float]) -> np.ndarray:
    """The state at each of the times."""
    with np.errstate(all="ignore"):
        return _Solution(equations, times).run()


class _Solution:
    def __init__(self, equations: RateEquations, times: Sequence[float]) -> None:
        self.equations, self.times = equations, times
        self.events = equations.model.events
        self.time, self.state = 0.0, equations.start()
        self.records: list[np.ndarray] = []
        self.sites = [equations.sites(event.where) for event in self.events]
        self.due = {
            index: float(equations.value(event.at).flat[0])
            for index, event in enumerate(self.events)
            if event.at is not None
        }
        self.held = {  # where each condition held when it was last looked at
            index: self._holds(index, self.state) & (not event.at_start)
            for index, event in enumerate(self.events)
            if event.when is not None
        }

    def run(self) -> np.ndarray:
        while True:
            self._fire_events()
            self.equations.check(self.time, self.state)
            if self.times[len(self.records)] == self.time:
                self.records.append(self.state.copy())
            if len(self.records) == len(self.times):
                return np.maximum(np.stack(self.records), 0)
            breaks = (*self.due.values(), *self._switching_times(), self.times[-1])
            self._advance(min(moment for moment in breaks if moment > self.time))

    def _advance(self, end: float) -> None:
        """Go to `end`, or to the first condition that turns true, recording all that is earlier."""
        solver, triggered = self._solver(end), False
        while solver.status == "running" and not triggered:
            solver.step()
            if solver.status == "failed" or not np.all(np.abs(solver.y) < _RUNAWAY):
                self._fail()
            before, self.time = self.time, solver.t
            if self.time == before:
                self._fail()
            self.state, dense = solver.y.reshape(self.equations.shape).copy(), solver.dense_output()
            if triggered := self._is_triggered(self.state):
                self.time = self._first_trigger(dense, before, self.time)
                self.state = dense(self.time).reshape(self.equations.shape)
            else:
                self.held = {index: self._holds(index, self.state) for index in self.held}
            while (moment := self.times[len(self.records)]) < self.time:
                self.records.append(dense(moment).reshape(self.equations.shape))
                self.equations.check(moment, self.records[-1])
        if not triggered:
            self.time = end

    def _solver(self, end: float) -> integrate.OdeSolver:
        model, size = self.equations.model, self.state.size
        options: dict[str, object] = dict(_TOLERANCES)
        if "time" not in model.own_names and any("time" in names(law) for law in self._laws()):
            options["max_step"] = self.times[-1] / _STEPS_IN_TIME
        method = integrate.LSODA
        if model.lattice:
            coupling = self.equations.coupling()
            rows, columns = coupling.nonzero()
            band = int(np.abs(rows - columns).max())
            if band <= _WIDEST_BAND:
                options |= {"lband": band, "uband": band}
            elif size <= _EXPLICIT:
                method, options["jac_sparsity"] = integrate.BDF, coupling
            else:
                method = integrate.RK45
        if end - self.time < 1e-13 * end:  # too short a span for LSODA to start on
            method, options = integrate.RK45, dict(_TOLERANCES)
        first, last = np.nextafter(self.time, end), np.nextafter(end, self.time)

        def slope(time: float, flat: np.ndarray) -> np.ndarray:
            """A rate that jumps at either end is read from inside the span."""
            return self.equations.slope(min(max(time, first), last), flat)

        return method(slope, self.time, self.state.ravel(), end, **options)

    def _laws(self) -> list[Expression]:
        model = self.equations.model
        return [model.expand(law) for r in model.reactions for law in (r.rate, r.propensity) if law]

    def _switching_times(self) -> list[float]:
        """The times that rates are compared with, so that no step can jump over a short pulse."""
        changing = {"time", *SITE_NAMES, *self.equations.index}
        return [
            float(self.equations.value(other).flat[0])
            for law in self._laws()
            for node in walk(law)
            if isinstance(node, Call) and node.function in COMPARISONS
            for one, other in (node.arguments, node.arguments[::-1])
            if one == Name("time") and names(other).isdisjoint(changing)
        ]

    def _holds(self, index: int, state: np.ndarray) -> np.ndarray:
        condition = self.events[index].when
        assert condition is not None
        return self.sites[index] & (self.equations.value(condition, state) != 0)

    def _is_triggered(self, state: np.ndarray) -> bool:
        return any((self._holds(index, state) & ~held).any() for index, held in self.held.items())

    def _first_trigger(
        self, dense: Callable[[float], np.ndarray], low: float, high: float
    ) -> float:
        while low < (middle := (low + high) / 2) < high:
            if self._is_triggered(dense(middle).reshape(self.equations.shape)):
                high = middle
            else:
                low = middle
        return high

    def _fire_events(self) -> None:
        """Fire, in file order, all that is due now and all that this sets off in turn."""
        for _ in range(_LONGEST_CASCADE):
            firing = {i: self.sites[i] for i, moment in self.due.items() if moment <= self.time}
            self.due = {i: moment for i, moment in self.due.items() if i not in firing}
            for index, held in self.held.items():
                self.held[index] = self._holds(index, self.state)
                if (sites := self.held[index] & ~held).any():
                    firing[index] = sites
            if not firing:
                return
            for index in sorted(firing):
                self._fire(self.events[index], firing[index])
        raise StudyError(f"in the mean field, events set each other off for ever at {self.time:g}")

    def _fire(self, event: Event, sites: np.ndarray) -> None:
        equations, state, parameters = self.equations, self.state.copy(), {}
        for name, expression in event.set.items():
            value = equations.value(expression, self.state, self.time)
            if name not in equations.index:
                parameters[name] = float(value.flat[0])
                continue
            index = equations.index[name]
            changed = sites & equations.free[..., index]
            if not np.all((np.isfinite(value) & (value > -0.5))[changed]):
                raise StudyError(
                    f"in the mean field, an event at time {self.time:g} makes {name} negative or "
                    "not a number"
                )
            state[..., index] = np.where(changed, np.maximum(value, 0), state[..., index])
        if parameters:
            equations.set_parameters(parameters)
        self.state = equations.with_holds(state)

    def _fail(self) -> None:
        self.equations.check(self.time, self.state)
        largest = np.unravel_index(np.argmax(self.state), self.state.shape)[-1]
        name = self.equations.model.species_names[largest]
        raise StudyError(
            f"the mean field cannot be followed past time {self.time:g}, where {name} has reached "
            f"{self.state.max():.3g}: a count runs away, or a rate stops being a number"
        )
