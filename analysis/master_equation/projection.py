"""A finite set of states, the rates between them, and the rates at which they are left."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from thetasweep.analysis.master_equation.channels import Channels, Shift, is_allowed
from thetasweep.analysis.master_equation.rules import RandomJump
from thetasweep.analysis.master_equation.states import distinct, keys_of

OUTSIDE, LOST = -2, -1  # two more columns: a state that is not in the set, and none that is listed
DRAWN_AT_ONCE = 2**11  # states
MOST_CANDIDATES = 2**25  # counts, in the states beyond the set that are weighed at once
FLUX_RANGE = 1e-6  # a way out is followed if it carries this share of the flux of the chief one

Moves = tuple[np.ndarray, np.ndarray, np.ndarray | float]  # a jump's sources, targets and chances


class Projection:
    def __init__(self, channels: Channels, states: np.ndarray) -> None:
        self.channels, self.states, self.size = channels, states, len(states)
        self._keys = keys_of(states)
        self._order = np.argsort(self._keys).astype(np.int32)
        self._sorted = self._keys[self._order]
        self.stops = channels.rules.stops_in(states)
        self.is_faulty = np.zeros(self.size, bool)  # some rate is not allowed there; see `rates`
        self._jumps: dict[Shift | RandomJump, sparse.csc_array] = {}

    @functools.cached_property
    def rates(self) -> sparse.csr_array:
        """From each state to each other, and then OUTSIDE and LOST; without those that vary."""
        found, count, is_running = [], 0, self.stops == 0
        for rates, jump in self.channels.of(self.states, is_varying=False):
            self.is_faulty |= is_running & ~(allowed := is_allowed(rates))
            for sources, targets, chances in self._moves(jump, is_running & allowed & (rates > 0)):
                found.append((rates[sources] * chances, sources, targets))
                self.channels.rules.limits.check_transitions(count := count + len(sources))
        return self._matrix(found).tocsr()

    def varying_flow(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the varying rates now add in unit time to each column, and where one is faulty."""
        flow, is_running = np.zeros(self.size + 2), self.stops == 0
        is_faulty = np.zeros(self.size, bool)
        for rates, jump in self.channels.of(self.states, is_varying=True):
            if jump not in self._jumps:
                moves = self._moves(jump, is_running)
                parts = [(np.broadcast_to(c, len(s)), s, t) for s, t, c in moves]
                matrix = self._matrix(parts)
                leaving = sparse.diags_array(matrix.sum(axis=1), shape=matrix.shape)
                self._jumps[jump] = (matrix.tocsr() - leaving).T
            is_faulty |= ~(allowed := is_allowed(rates))
            flow += self._jumps[jump] @ np.where(allowed, rates * probability, 0)
        return flow, is_faulty & is_running

    def beyond(self, weights: np.ndarray, wanted: int) -> np.ndarray:
        """About so many new states, where the flux leaves from states with these weights.

        A shift is repeated in a straight line, so that a long way takes few rounds. Then a line
        gains the states beside it, if those are reached by a shift that cannot be repeated.
        """
        found = [lines := self._lines(weights, wanted)]
        lines = lines[self.channels.rules.stops_in(lines) == 0]
        for rates, jump in self.channels.of(lines, is_varying=False):
            if not callable(jump) and (change := self._change(jump)).min() < 0:
                found.append(lines[(rates > 0) & (lines + 2 * change < 0).any(axis=1)] + change)
        new = np.concatenate(found)
        new = new[((new >= 0) & (new < 2**31)).all(axis=1)].astype(np.int32)
        new = new[self._found(keys_of(new)) == OUTSIDE]
        return new[distinct(new)[0]]

    def _lines(self, weights: np.ndarray, wanted: int) -> np.ndarray:
        rows = np.flatnonzero((weights > 0) & (self.stops == 0) & ~self.is_faulty)
        if len(rows) > (most := MOST_CANDIDATES // self.states.shape[1] ** 2 + 1):
            rows = rows[np.argpartition(weights[rows], -most)[-most:]]
        ways, floor = [], 0.0
        for is_varying in (False, True):
            for rates, jump in self.channels.of(self.states[rows], is_varying):
                flux = np.where(is_allowed(rates), weights[rows] * rates, 0)
                for out, targets in self._ways_out(jump, rows[flux > floor], flux[flux > floor]):
                    if len(out):
                        floor = max(floor, FLUX_RANGE * out.max())
                        ways.append((out[out >= floor], targets[out >= floor], jump))
        if not ways:
            return self.states[:0]
        fluxes = np.concatenate([flux for flux, *_ in ways])
        if len(fluxes) > wanted:
            floor = max(floor, np.partition(fluxes, -wanted)[-wanted])
        length = max(wanted // int((fluxes >= floor).sum()), 1)
        found = []
        for flux, targets, jump in ways:
            steps = np.arange(1 if callable(jump) else length)[:, np.newaxis, np.newaxis]
            line = targets[flux >= floor] + steps * self._change(() if callable(jump) else jump)
            found.append(line.reshape(-1, self.states.shape[1]))
        lines = np.concatenate(found)
        return lines[(lines >= 0).all(axis=1)]

    def _ways_out(
        self, jump: Shift | RandomJump, rows: np.ndarray, flux: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The flux to each state outside that a jump leads to from some rows, and that state."""
        if not callable(jump):
            leaves = self._found(self._keys[rows] + keys_of(self._change(jump))) == OUTSIDE
            yield flux[leaves], self.states[rows[leaves]] + self._change(jump)
            return
        for start in range(0, len(rows), DRAWN_AT_ONCE):
            branches = jump(self.states[rows[start : start + DRAWN_AT_ONCE]])
            leaves = self._found(keys_of(branches.after)) == OUTSIDE
            first, which = distinct(targets := branches.after[leaves])
            carried = (flux[start + branches.rows] * branches.weights)[leaves]
            yield np.bincount(which, carried, len(first)), targets[first]

    def _change(self, shift: Shift) -> np.ndarray:
        change = np.zeros(self.states.shape[1], np.int64)
        for pool, copies in shift:
            change[pool] = copies
        return change

    def _found(self, keys: np.ndarray) -> np.ndarray:
        places = np.minimum(self._sorted.searchsorted(keys), self.size - 1)
        return np.where(self._sorted[places] == keys, self._order[places], OUTSIDE)

    def _moves(self, jump: Shift | RandomJump, is_source: np.ndarray) -> Iterator[Moves]:
        rows = self._order[is_source[self._order]]  # so that their shifted keys are found quickly
        if not callable(jump):
            yield rows, self._found(self._keys[rows] + keys_of(self._change(jump))), 1.0
            return
        for start in range(0, len(rows), DRAWN_AT_ONCE):
            some = rows[start : start + DRAWN_AT_ONCE]
            branches = jump(self.states[some])
            targets = self._found(keys_of(branches.after))
            stays = targets != OUTSIDE
            yield some[branches.rows[stays]], targets[stays], branches.weights[stays]
            outside = np.bincount(branches.rows[~stays], branches.weights[~stays], len(some))
            for column, chances in ((OUTSIDE, outside), (LOST, branches.lost)):
                yield some, np.full(len(some), column, np.int32), chances

    def _matrix(self, parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> sparse.coo_array:
        empty = np.zeros(0), np.zeros(0, np.int32), np.zeros(0, np.int32)
        values, sources, targets = map(np.concatenate, zip(empty, *parts, strict=True))
        parts.clear()
        is_kept = (values > 0) & (sources != targets) & ~self.is_faulty[sources]
        if not is_kept.all():
            values, sources, targets = values[is_kept], sources[is_kept], targets[is_kept]
        targets[targets < 0] += self.size + 2
        return sparse.coo_array((values, (sources, targets)), shape=(self.size, self.size + 2))

    def grown(
        self, weights: np.ndarray, wanted: int, kept: np.ndarray | None = None
    ) -> "Projection":
        """With the states `beyond`, after those of its own that are kept."""
        states = self.states if kept is None else self.states[kept]
        limits = self.channels.rules.limits
        each = max(self.rates.nnz / self.size, 1)  # transitions
        limits.check_transitions(each * (len(states) + wanted // 2))
        room = limits.most_states(states.shape[1]) - len(states)
        new = self.beyond(weights, min(wanted, room)) if room > len(states) // 20 else states[:0]
        if not 0 < len(new) <= room + len(states) // 20:
            raise limits.too_many(states.shape[1])
        return Projection(self.channels, np.concatenate([states, new[:room]]))
