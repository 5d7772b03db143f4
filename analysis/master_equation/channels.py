"""Every way in which many states can change, with its rate after netting.

`tests/support/plain.py` has the same for one state.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from thetasweep.analysis.master_equation.rules import RandomJump, Rules
from thetasweep.analysis.master_equation.states import in_site
from thetasweep.analysis.mean_field.jumps import jump_times, switches
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.evaluate import evaluate
from thetasweep.models.expression.functions import FUNCTIONS
from thetasweep.models.expression.nodes import Call, Curve, Expression, Name, functions, names
from thetasweep.models.process import guards
from thetasweep.models.process.guards import STRIDE, Guard, degree, stride_share, watched_conditions
from thetasweep.models.process.netting import TIE, Pair, netted_hops, netted_pairs, strides

Shift = tuple[tuple[int, int], ...]  # what a firing adds to some pools
Change = dict[tuple[int, ...], int]  # the same, by species and site, with the held pools
Jumps = Mapping[tuple[int, ...], RandomJump]  # by site


class Channel(NamedTuple):
    rates: np.ndarray  # in each state
    jump: Shift | RandomJump


Group = Callable[[Rules], Iterator[Channel]]


class Channels:
    """A group of channels is *varying* if time changes its rates other than at the `breaks`."""

    def __init__(self, rules: Rules) -> None:
        self.rules, model, study = rules, rules.model, rules.study
        self._sites = list(np.ndindex(model.shape))
        self._guards: dict[tuple, list[Guard]] = {}
        self._netted_hops = netted_hops(model, study.run.net) if study.may_net else []
        groups = list(self._groups())
        self._of_kind = {
            is_varying: [g for g, laws in groups if is_varying != all(map(self._is_stepwise, laws))]
            for is_varying in (False, True)
        }
        self.is_varying = bool(self._of_kind[True])
        conditions = {name: model.expand(stop.when) for name, stop in rules.stops.items()}
        for name, condition in conditions.items():
            if not self._is_stepwise(condition):
                raise StudyError(
                    f"the master equation cannot follow the stop {name!r}, which compares a count "
                    "with something that changes in time"
                )
        laws = [*conditions.values(), *(law for _, laws in groups for law in laws)]
        self.timed = [law for law in laws if model.reads_time(law)]
        found = (switch for law in self.timed for switch in switches(law, ["time"]))
        self._switches = list(dict.fromkeys(filter(self._reads_only_time, found)))

    @property
    def is_linear(self) -> bool:
        """Whether it surely has no second stable state: its mean obeys linear equations."""
        model, species = self.rules.model, self.rules.index
        orders = (
            degree(model.law_of(r), species) + bool(r.rate) * sum(r.reactants.values())
            for r in model.reactions
        )
        others = [hops.law for hops in self.rules.hops.values()]
        others += [model.expand(draw) for r in model.reactions for draw in r.draw.values()]
        reads_counts = model.events or any(degree(law, species) for law in others)
        return max(orders, default=0) <= 1 and not reads_counts

    def of(self, states: np.ndarray, is_varying: bool) -> Iterator[Channel]:
        """A rate that is not allowed is negative or not finite. Stops are not heeded."""
        if (groups := self._of_kind[is_varying]) and len(states):
            many = self.rules.at(states)
            with np.errstate(all="ignore"):
                found = [group(many) for group in groups]
                yield from (channel for some in found for channel in some if channel.jump)

    def breaks(self, until: float) -> list[float]:
        """The times at which a rate or a stop may jump, unless an event sets a parameter first."""
        rules = self.rules
        found = jump_times(self._switches, rules.constants, rules.inside.ndim, rules.time, until)
        return found.tolist()

    def refuse(self, state: np.ndarray) -> StudyError:
        """The error of a state in which some rate is not allowed, as a simulation gives it."""
        one = self.rules.at(state)
        one.counts = one.counts[:, 0]
        try:
            for reaction in one.model.reactions:
                one.check_propensity(reaction, one.propensity(reaction))
            for name in one.hops:
                one.hop_rates(name)
        except StudyError as error:
            return error
        return StudyError(f"the rate of an event is negative or not finite {one.moment()}")

    def _reads_only_time(self, node: Expression) -> bool:
        is_local = functions(node).isdisjoint(("sum", "neighbours", "to"))
        return is_local and names(node) - {"pi", *self.rules.constants} == {"time"}

    def _is_stepwise(self, node: Expression) -> bool:
        """Whether it is constant in time between the breaks."""
        if not self.rules.model.reads_time(node):
            return True
        if not isinstance(node, Call):
            return False
        if isinstance(curve := node.arguments[-1], Curve):
            return not curve.linear and node.arguments[0] == Name("time")
        jumps = node.function in FUNCTIONS and FUNCTIONS[node.function].jumps
        if jumps and node.function not in ("mod", "and", "or", "not"):
            return self._reads_only_time(node) or all(map(self._is_stepwise, node.arguments))
        return all(map(self._is_stepwise, node.arguments))

    def _groups(self) -> Iterator[tuple[Group, Sequence[Expression]]]:
        """Each with the laws that it reads."""
        model, study = self.rules.model, self.rules.study
        pairs = netted_pairs(model, study.run.net) if study.may_net else []
        paired = {number for pair in pairs for number in (*pair.forward, *pair.backward)}
        for number, reaction in enumerate(model.reactions):
            if number not in paired:
                burst = functools.partial(self.rules.burst, reaction)
                bursts = {site: functools.partial(burst, site) for site in self._sites}
                yield functools.partial(self._single, reaction, bursts), [model.law_of(reaction)]
        for pair in pairs:
            laws = [model.law_of(model.reactions[n]) for n in (*pair.forward, *pair.backward)]
            yield functools.partial(self._paired, pair), laws
        for name, hops in self.rules.hops.items():
            yield functools.partial(self._hops, name), [hops.law]
        for number, event in enumerate(model.events):
            if event.rate is not None:
                jumps = dict(self._event_jumps(number))
                yield functools.partial(self._event, event.rate, jumps), [model.expand(event.rate)]

    def _event_jumps(self, number: int) -> Iterator[tuple[tuple[int, ...], RandomJump]]:
        rules, sites = self.rules, self.rules.event_sites[number]
        if not rules.model.events[number].independent:
            yield self._sites[0], functools.partial(rules.event, number, sites)
            return
        for site in filter(sites.__getitem__, self._sites):
            alone = np.zeros(sites.shape, bool)
            alone[site] = True
            yield site, functools.partial(rules.event, number, alone)

    def _event(self, law: Expression, jumps: Jumps, many: Rules) -> Iterator[Channel]:
        rates = many.value(law)
        return (Channel(in_site(rates, site), jump) for site, jump in jumps.items())

    def _propensity(self, reaction: Reaction, many: Rules) -> np.ndarray:
        rates = many.propensity(reaction)
        for suspect in reaction.suspects:
            rates = np.where(many.lacks(reaction, suspect) & (rates > 0), np.nan, rates)
        return rates

    def _change(self, reaction: Reaction, site: tuple[int, ...]) -> Change:
        return {(self.rules.index[name], *site): n for name, n in reaction.change.items()}

    def _shift(self, change: Change, firings: int = 1) -> Shift:
        pools, free = self.rules.pools, self.rules.free
        return tuple((int(pools[at]), firings * n) for at, n in change.items() if free[at])

    def _single(self, reaction: Reaction, bursts: Jumps, many: Rules) -> Iterator[Channel]:
        rates = self._propensity(reaction, many)
        for site in self._sites:
            jump = bursts[site] if reaction.drawn else self._shift(self._change(reaction, site))
            yield Channel(in_site(rates, site), jump)

    def _paired(self, pair: Pair, many: Rules) -> Iterator[Channel]:
        reactions, totals = many.model.reactions, []
        for side in (pair.forward, pair.backward):
            each = np.array([self._propensity(reactions[number], many) for number in side])
            totals.append(np.where(each >= 0, each, np.nan).sum(axis=0))
        for site in self._sites:
            a, b = (in_site(total, site) for total in totals)
            change = self._change(reactions[pair.forward[0]], site)
            yield from self._opposed(many, a, b, change, pair)

    def _hops(self, name: str, many: Rules) -> Iterator[Channel]:
        hops, index = many.hops[name], many.index[name]
        fixed = many.fixed_hops.get(name)
        each = hops.rates(many.value) if fixed is None else fixed
        counts = many.counts[index].reshape(many.counts.shape[1], -1)
        for edge, ends in enumerate(hops.edges.ends.T):
            rates = np.where(counts[:, ends] > 0, counts[:, ends] * each[..., edge], 0.0)
            a, b = np.where(rates >= 0, rates, np.nan).T
            change = {(index, *self._sites[site]): n for site, n in zip(ends, (-1, 1), strict=True)}
            if name in self._netted_hops:
                yield from self._opposed(many, a, b, change, None)
            else:
                yield from (Channel(a, self._shift(change)), Channel(b, self._shift(change, -1)))

    def _opposed(
        self, many: Rules, a: np.ndarray, b: np.ndarray, change: Change, pair: Pair | None
    ) -> Iterator[Channel]:
        """A change at the rate a, and its opposite at b, after netting."""
        run, counts = many.study.run, {at: in_site(many.counts[at[0]], at[1:]) for at in change}
        theta = many.point.get("theta")
        if theta is None:
            theta = float(self.rules.value(run.theta).flat[0])
        lengths = np.ones(len(a))
        if run.noise == "drop":
            both = np.minimum(a, b) * (np.min([*counts.values()], axis=0) >= theta)
            a, b = a - both, b - both
        else:
            n = np.min([counts[at] / copies**2 for at, copies in change.items()], axis=0)
            balance = np.where(a != b, self._share * (a + b) / abs(a - b), np.inf)
            longest = np.min([np.sqrt(n / max(theta, 1)) + 1, balance, n / 2], axis=0)
            lengths = np.where(a + b > 0, np.fmax(np.floor(longest + TIE), 1), 1)
            while (blocked := self._are_blocked(many, change, pair, lengths)).any():
                lengths[blocked] //= 2
        for length in np.unique(lengths).astype(int).tolist():
            for firings, rates in strides(a, b, length).items():  # type: ignore[arg-type]
                yield Channel(np.where(lengths == length, rates, 0), self._shift(change, firings))

    @functools.cached_property
    def _share(self) -> float:
        study = self.rules.study
        return stride_share(study.model, study.run, study.record)

    def _are_blocked(
        self, many: Rules, change: Change, pair: Pair | None, lengths: np.ndarray
    ) -> np.ndarray:
        """Where a guard forbids strides of these lengths."""
        blocked, study = np.zeros(len(lengths), bool), many.study
        if not (lengths > 1).any():
            return blocked
        if study.record.first_time or study.record.first_passage:
            raise StudyError(
                "the master equation cannot follow strides in a study that records first_time or "
                "first_passage, as their length then depends on the past; use a stop instead"
            )
        watched = watched_conditions(many.model, study.run, study.record)
        by_name = {many.model.species_names[at[0]]: copies for at, copies in change.items()}
        if (key := (*by_name.items(), pair)) not in self._guards:
            self._guards[key] = guards.guards(many.model, by_name, pair, [c.when for c in watched])
        scope = {**many.scope(), STRIDE.name: lengths.reshape(-1, *[1] * many.inside.ndim)}
        sites = [*many.stop_sites.values(), *many.event_sites]
        for guard in self._guards[key]:
            is_clear = evaluate(guard.is_clear, scope, inside=many.inside, gather=many.gather)
            binds = many.inside if guard.condition is None else sites[guard.condition]
            where = np.broadcast_to((is_clear == 0) & binds, many.counts.shape[1:])
            blocked |= np.any([in_site(where, at[1:]) for at in change], axis=0)
        return blocked & (lengths > 1)


def is_allowed(rates: np.ndarray) -> np.ndarray:
    return (rates >= 0) & (rates < math.inf)
