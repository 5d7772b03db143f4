"""Solving rate equations through their jumps and events.

The solver starts afresh at each of them, with a clock of its own that starts at 0. So it can take
steps far shorter than the last digit of the time, as it must after a dose into an empty species.
"""

import bisect
import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from scipy import integrate
from scipy.sparse import csgraph

from thetasweep.analysis.mean_field.equations import RateEquations
from thetasweep.analysis.mean_field.jumps import jump_times
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import names

# The speed of an invading front is set by its far tail, so tiny amounts must be right too.
_TOLERANCES = {"rtol": 1e-8, "atol": 1e-12}
_WIDEST_BAND = 30  # of a Jacobian that is faster to treat as banded than as sparse
_EXPLICIT = 50_000  # unknowns beyond which factorising a Jacobian costs more than it saves
_FEW_STEPS = 1000  # explicit ones. If factorising costs less than these, they are not tried
# An explicit step, against factorising a band throughout: for each unknown, and in unknowns.
_STEP_COST, _STEP_OVERHEAD = 30, 2000
_STEPS_IN_TIME = 1000  # at least so many, where a rate depends on time
_CHECKS = np.arange(1, 9) / 8  # where in each step the switches that read counts are checked
_PROGRESS_STEPS = 20_000  # so many must add 0.1% to the time since the last known jump
_ROUGH_STEPS = 200  # between restarts, since after a jump LSODA's steps may stay tiny
_LARGEST_AMOUNT = 1e100

Path = Callable[[np.ndarray], np.ndarray]  # flat states in columns, at times on the solver's clock
Crossing = tuple[float, np.ndarray, np.ndarray]  # such a time, the state and the switches


def solve(equations: RateEquations, times: Sequence[float], recorded: list[int]) -> np.ndarray:
    """The amounts by time, recorded species and site."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "lsoda")  # its status says the same
        return _Solution(equations, times, recorded).run()


class _Solution:
    def __init__(
        self, equations: RateEquations, times: Sequence[float], recorded: list[int]
    ) -> None:
        self.equations, self.times, self.recorded = equations, times, recorded
        self.records = np.empty((len(times), len(recorded), *equations.model.shape))
        self.done = 0  # how many times are recorded
        self.jumps, self.jumps_for = np.empty(0), None
        read = {name for switch in equations.timed for name in names(switch)}
        self.parameters_of_jumps = sorted(read & set(equations.model.parameters))
        species, sites = len(equations.index), equations.inside.size
        self.perturbation = np.tile(np.linspace(1e-13, 1e-12, species), sites)[:, None]
        self.streaks: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}
        self.steps, self.last_break, self.mark = 0, 0.0, 0.0
        self.explicit_steps, self.is_stiff = 0, False

    def run(self) -> np.ndarray:
        equations = self.equations
        equations.begin()
        while True:
            equations.check(everything=True)
            if self.times[self.done] == equations.time:
                self.records[self.done] = equations.counts[self.recorded]
                self.done += 1
            if self.done == len(self.times):
                return self.records
            end = min(equations.next_event_time(), self._next_jump())
            self._advance(end)
            if equations.time == end:
                self.steps, self.last_break, self.mark = 0, end, end
                equations.settle()

    def _next_jump(self) -> float:
        """The next time at which a rate is known to jump, or else the end."""
        equations = self.equations
        parameters: Any = [float(equations.constants[name]) for name in self.parameters_of_jumps]
        if parameters != self.jumps_for:
            axes, interval = len(equations.model.shape), (equations.time, self.times[-1])
            self.jumps = jump_times(equations.timed, equations.constants, axes, *interval)
            self.jumps_for = parameters
        return float(self.jumps[np.searchsorted(self.jumps, equations.time, "right")])

    def _advance(self, end: float, first_step: float | None = None) -> None:
        """Go towards `end` for as long as one solver can, recording all that is earlier."""
        equations = self.equations
        self.origin, self.end = equations.time, end
        self.latest = math.nextafter(end, 0)  # a rate that jumps at the end is read from before it
        solver, state = self._solver(first_step), equations.flat(equations.counts)
        self.seen = self._switch_values(state[:, None], np.zeros(1))[0]
        elapsed = 0.0
        for _ in range(_PROGRESS_STEPS if equations.is_smooth else _ROUGH_STEPS):
            solver.step()
            self._count_step(elapsed)
            if solver.status == "failed" and elapsed > 0:
                break
            if solver.status == "failed" and first_step is None:  # its own guess was too long
                return self._advance(end, 1e-20 * (end - self.origin))
            if solver.status == "failed" or not np.abs(solver.y).max() < _LARGEST_AMOUNT:
                self._move(elapsed, state)
                self._fail()
            before, elapsed, state = elapsed, solver.t, solver.y.copy()
            if equations.monitored and self._cross(solver.dense_output(), before, elapsed):
                return
            if self.times[self.done] < self._time(elapsed):
                self._record(solver.dense_output(), elapsed)
            if equations.saw_invalid_rate():
                self._move(elapsed, state)
                equations.check()
            # This clock, too, can run out of digits.
            if solver.status == "finished" or elapsed - before < 1e-11 * elapsed:
                break
            is_explicit = isinstance(solver, integrate.RK45)
            if is_explicit and self._turns_stiff(elapsed - before, self._time(elapsed)):
                break
        self._move(elapsed, state)

    def _time(self, elapsed: float) -> float:
        is_over = elapsed >= self.end - self.origin
        return self.end if is_over else min(self.origin + elapsed, self.end)

    def _move(self, elapsed: float, flat: np.ndarray) -> None:
        self.equations.time = self._time(elapsed)
        self.equations.counts = self.equations.amounts(flat[:, None])[:, 0].copy()

    def _record(self, path: Path, elapsed: float) -> None:
        due = slice(self.done, bisect.bisect_left(self.times, self._time(elapsed)))
        if due.stop > due.start:
            amounts = self.equations.amounts(path(np.subtract(self.times[due], self.origin)))
            self.records[due], self.done = amounts[self.recorded].swapaxes(0, 1), due.stop

    def _solver(self, first_step: float | None) -> integrate.OdeSolver:
        equations, origin, latest = self.equations, self.origin, self.latest
        method, options = integrate.LSODA, dict[str, Any](_TOLERANCES, first_step=first_step)
        if equations.continuous:
            options |= {"rtol": 1e-10, "atol": 1e-13 * np.minimum(equations.scales, 1)}
        if equations.reads_time:
            options["max_step"] = self.times[-1] / _STEPS_IN_TIME
        if equations.model.shape:
            rows, columns = equations.coupling.nonzero()
            band = int(np.abs(rows - columns).max())
            if band <= _WIDEST_BAND:
                options |= {"lband": band, "uband": band}
            elif self.is_stiff or self.break_even < _FEW_STEPS:
                method, options["jac_sparsity"] = integrate.BDF, equations.coupling
            else:  # factorising is costly in 3-D and on graphs, so explicit steps are tried first
                method = integrate.RK45

        def slope(elapsed: float, flat: np.ndarray) -> np.ndarray:
            return equations.slope(min(origin + elapsed, latest), flat)

        return method(slope, 0.0, equations.flat(equations.counts), self.end - origin, **options)

    @cached_property
    def break_even(self) -> float:
        """About how many explicit steps cost as much as a whole implicit solution."""
        coupling = self.equations.coupling
        if (size := coupling.shape[0]) > _EXPLICIT:
            return math.inf
        places = np.argsort(csgraph.reverse_cuthill_mckee(coupling))
        rows, columns = coupling.nonzero()
        band = float(np.abs(places[rows] - places[columns]).max())
        return band**2 * size / (_STEP_COST * (size + _STEP_OVERHEAD))

    def _turns_stiff(self, step: float, time: float) -> bool:
        """Count an explicit step, and return whether an implicit method would now be cheaper."""
        self.explicit_steps += 1
        is_late = self.explicit_steps > self.break_even / 4
        self.is_stiff = is_late and self.times[-1] - time > step * self.break_even
        return self.is_stiff

    # Switches that read counts

    def _switch_values(self, states: np.ndarray, instants: np.ndarray) -> np.ndarray:
        """The monitored switches' values, by instant, switch and site."""
        return self.equations.switch_values(np.minimum(self.origin + instants, self.latest), states)

    def _first_change(self, path: Path, low: float, high: float) -> Crossing | None:
        """The first instant after `low` at which a switch has changed.

        The change must survive a tiny change in the counts, or rounding could undo and repeat it.
        """
        found = None
        for _ in range(18):  # which narrows a step to its last digit
            instants = np.append(low + (high - low) * _CHECKS[:-1], high)
            values = self._switch_values(states := path(instants), instants)
            changed = _differ(values, self.seen)
            for perturbation in (self.perturbation, -self.perturbation) if changed.any() else ():
                nearby = self._switch_values(states * (1 + perturbation), instants)
                changed &= _differ(nearby, self.seen)
            if not changed.any():
                break
            first = int(changed.reshape(len(instants), -1).any(axis=1).argmax())
            low, high = instants[first - 1] if first else low, instants[first]
            found = float(high), states[:, first], values[first]
        return found

    def _cross(self, path: Path, low: float, high: float) -> bool:
        """Handle each change of a switch within one step. True if the solver must start again."""
        equations = self.equations
        while low < high and (found := self._first_change(path, low, high)):
            before, (low, state, self.seen) = self.seen, found
            self._record(path, low)
            self._move(low, state)
            flips = zip(equations.of_rates, before, self.seen, strict=False)
            jumped = [(s, sites) for s, a, b in flips if (sites := _differ(a, b)).any()]
            fired = equations.settle()
            for switch, sites in jumped:
                if self._streak(switch, sites, 1e-3) > 20:
                    equations.soften(switch)
            for number, sites in fired:
                if self._streak(number, sites, 1e-5) > 1000:
                    raise StudyError(
                        f"in the mean field, events.{number} fires without pause "
                        f"{equations.moment()}: the amounts are continuous, so its condition is "
                        "true again at once. Write a reaction or a hold instead, or make the "
                        "condition wait for a whole copy, as in A >= 1"
                    )
            if jumped or fired:
                return True
        return False

    def _streak(self, key: Hashable, sites: np.ndarray, soon: float) -> float:
        """How many times in a row `key` has recurred in a site within `soon` × the whole time."""
        time = self.equations.time
        last, streak = self.streaks.get(key, (np.array(-math.inf), np.array(0)))
        gap = (time - last) / self.times[-1]
        longer = np.where(gap < soon, streak + np.where(gap < 1e-13, 10, 1), 0)  # at once is worse
        self.streaks[key] = np.where(sites, time, last), np.where(sites, longer, streak)
        return float(self.streaks[key][1].max())

    # Failures

    def _count_step(self, elapsed: float) -> None:
        self.steps += 1
        if self.steps % _PROGRESS_STEPS == 0:
            time = self._time(elapsed)
            if time - self.mark <= 1e-3 * (time - self.last_break):
                raise StudyError(
                    f"the mean field cannot be followed past time {time:g}, where its steps have "
                    "all but stopped: a rate grows without bound, or keeps jumping"
                )
            self.mark = time

    def _fail(self) -> NoReturn:
        equations = self.equations
        equations.check(everything=True)
        largest = np.unravel_index(np.argmax(equations.counts), equations.counts.shape)[0]
        raise StudyError(
            f"the mean field cannot be followed past time {equations.time:g}, where "
            f"{equations.model.species_names[largest]} has reached {equations.counts.max():.3g}: "
            "a count runs away, or a rate stops being a number"
        )


def _differ(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a != b) & ~(np.isnan(a) & np.isnan(b))
