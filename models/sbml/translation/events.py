"""SBML's events as ours, which go in order and each see the state left by the one before."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations

from thetasweep.models.description.event import Event
from thetasweep.models.errors import StudyError
from thetasweep.models.expression.nodes import Expression, Name, Number, names
from thetasweep.models.sbml.algebra import ONE, ZERO, call, divide, multiply
from thetasweep.models.sbml.source.contents import EventElement
from thetasweep.models.sbml.source.refusals import within
from thetasweep.models.sbml.translation.state import State
from thetasweep.models.sbml.translation.triggers import TimeTriggers


@dataclass(frozen=True)
class _Draft:
    """An event that is right as long as it does not coincide with another."""

    element: EventElement
    event: Event
    moment: float | None  # with the file's values
    reads_time: bool

    @cached_property
    def trigger_reads(self) -> set[str]:
        return set() if self.event.when is None else names(self.event.when)

    @cached_property
    def value_reads(self) -> set[str]:
        return set().union(*map(names, self.event.set.values()))

    def is_disturbed_by(self, earlier: _Draft) -> bool:
        """Whether an earlier event changes what SBML says this one must read before it."""
        changed, element = earlier.event.set.keys(), self.element
        return bool(
            (not element.persistent and changed & self.trigger_reads)
            or (element.values_from_trigger and changed & self.value_reads)
        )


def read_events(state: State) -> tuple[Event, ...]:
    triggers = TimeTriggers(state.parameters)
    drafts, delayed = [], list[Event]()
    ranked = sum(element.priority is not None for element in state.contents.events)
    for number, element in enumerate(state.contents.events, 1):
        with within(element.label):
            if element.delay is None:
                drafts.append(_draft(state, triggers, element))
            elif element.priority is not None and ranked > 1:
                raise StudyError("a priority is not supported on an event with a delay")
            else:
                delayed += _delayed(state, triggers, element, state.now(element.delay), number)
    setters = Counter(name for draft in drafts for name in draft.event.set)
    drafts = _by_priority(state, drafts, setters)
    for earlier, later in combinations(drafts, 2):
        if later.is_disturbed_by(earlier) and _may_coincide(state, earlier, later, setters):
            if state.scale.lattice is None:
                return (*triggers.switches(), *delayed, *_in_two_stages(state, drafts))
            raise StudyError(
                f"{later.element.label} may coincide with {earlier.element.label}, and reads what "
                "that sets: on a lattice, this is not supported"
            )
    return (*triggers.switches(), *delayed, *(draft.event for draft in drafts))


def _draft(state: State, triggers: TimeTriggers, element: EventElement) -> _Draft:
    trigger = state.now(element.trigger)
    at = triggers.moment(trigger, element.at_start)
    values = _values(state, element)
    if at is not None:
        return _Draft(element, Event(values, at=at), state.parameters.value(at), reads_time=True)
    when = state.scale.whole(triggers.switched(trigger, element.at_start), state.counted)
    event = Event(values, when=when, at_start=element.at_start)
    return _Draft(element, event, None, triggers.reads_time(trigger))


def _delayed(
    state: State, triggers: TimeTriggers, element: EventElement, delay: Expression, number: int
) -> list[Event]:
    """The events that stand for a delayed one. They go first, to take their values unchanged."""
    whole, define, values = state.scale.whole, state.parameters.define, _values(state, element)
    when = whole(triggers.unswitched(state.now(element.trigger), element.at_start), state.counted)
    event = partial(Event, when=when, at_start=element.at_start, delay=whole(delay, state.counted))
    diluted = [name for name in values if _changing_volume(state, name) != ONE]
    if element.persistent and not (element.values_from_trigger and diluted):
        return [event(values, values_from_trigger=element.values_from_trigger)]
    if state.scale.lattice is not None:
        raise StudyError(
            f"on a lattice, an event with a delay cannot set the concentration of '{diluted[0]}', "
            "whose volume changes"
            if element.persistent
            else "on a lattice, an event with a delay must be persistent"
        )
    # A counter goes up whenever the trigger turns false. A delayed firing notes its value, and does
    # nothing if that has changed. Stores hold the counter's name, so that must stay as it is.
    episode = define(f"events.delayed_{number}.spell", ONE)
    due = define(f"events.delayed_{number}.due", ZERO)
    noted: dict[str, Expression] = {due.name: episode}
    for name, value in values.items():
        if element.values_from_trigger:
            value = _kept(state, noted, f"events.delayed_{number}", name, value)
        values[name] = call("if", call("eq", due, episode), value, Name(name))
    lapse = Event({episode.name: call("add", episode, ONE)}, when=call("not", when), at_start=False)
    stages = [event(noted, values_from_trigger=True), Event({due.name: ZERO, **values}, when=due)]
    return stages if element.persistent else [lapse, *stages]


def _kept(
    state: State, noted: dict[str, Expression], event: str, name: str, value: Expression
) -> Expression:
    """Add to what a trigger notes, and give what to set from that later.

    A concentration becomes copies by the volume when it is set, and not when it was noted.
    """
    kept = state.parameters.define(f"{event}.value.{name}", ZERO)
    volume = _changing_volume(state, name)
    noted[kept.name] = divide(value, volume)
    return multiply(kept, volume)


def _changing_volume(state: State, name: str) -> Expression:
    """That of a counted concentration, or 1 for any other symbol and where it never changes."""
    size = state.now(state.size(name)) if name in state.counted else ONE
    return ONE if state.parameters.is_constant(size) else state.scale.local(size, state.counted)


def _values(state: State, element: EventElement) -> dict[str, Expression]:
    timed = state.counted.isdisjoint(names(state.now(element.trigger)))
    return dict(_assignment(state, element, name, timed) for name in element.assignments)


def _assignment(
    state: State, element: EventElement, name: str, timed: bool
) -> tuple[str, Expression]:
    value, scale = state.now(element.assignments[name]), state.scale
    if name in state.counted:
        size = names(state.now(state.size(name)))
        if size & {state.parameters.current.get(n, n) for n in element.assignments}:
            raise StudyError(
                f"setting the concentration of '{name}' while its volume changes is not supported"
            )
        return name, scale.spread(state.site_copies(name, value))
    differs = not scale.divided and not state.counted.isdisjoint(names(value))
    if scale.lattice is not None and (differs or not timed):
        raise StudyError(
            f"it sets the parameter '{name}', which has one value for the whole lattice: only an "
            "event that no species triggers can do that, with a value that is the same in every "
            "site"
        )
    return state.parameters.current.get(name, name), scale.whole(value, state.counted)


def _may_coincide(state: State, a: _Draft, b: _Draft, setters: Counter[str]) -> bool:
    """`setters` counts the events that set each name: a third one may trigger one of these."""
    if a.moment is not None and b.moment is not None:
        swept = not (isinstance(a.event.at, Number) and isinstance(b.event.at, Number))
        return a.moment == b.moment or (swept and state.scale.lattice is None)
    if a.moment is None and b.moment is None:
        return True
    timed, other = (a, b) if b.moment is None else (b, a)
    if other.reads_time or (timed.moment == 0 and other.event.at_start):
        return True
    return any(setters[n] > (n in a.event.set) + (n in b.event.set) for n in other.trigger_reads)


def _by_priority(state: State, drafts: list[_Draft], setters: Counter[str]) -> list[_Draft]:
    """Fixed priorities are an order. SBML leaves the place of an event without one to us."""
    ranked: list[tuple[float, _Draft]] = []
    for draft in drafts:
        if draft.element.priority is None:
            continue
        priority = state.now(draft.element.priority)
        if names(priority) and len(drafts) > 1:
            raise StudyError(f"{draft.element.label}: a priority is supported only as a number")
        ranked.append((0.0 if names(priority) else state.parameters.value(priority), draft))
    ranked.sort(key=lambda pair: -pair[0])
    for (high, a), (low, b) in combinations(ranked, 2):
        both = f"{a.element.label} and {b.element.label}"
        # One that is triggered on the way could overtake a third that is already due.
        cascade = a.trigger_reads & b.event.set.keys() or b.trigger_reads & a.event.set.keys()
        if cascade and len(ranked) > 2:
            raise StudyError(
                f"{both}: priorities are not supported where one event can trigger another"
            )
        if high == low and _order_matters(a, b) and _may_coincide(state, a, b, setters):
            raise StudyError(
                f"{both} have the same priority, which asks for a random order: give them "
                "different ones"
            )
    return [draft for _, draft in ranked] + [d for d in drafts if d.element.priority is None]


def _order_matters(a: _Draft, b: _Draft) -> bool:
    return any(
        first.event.set.keys() & {*second.event.set, *second.value_reads, *second.trigger_reads}
        for first, second in ((a, b), (b, a))
    )


def _in_two_stages(state: State, drafts: list[_Draft]) -> list[Event]:
    """Every trigger first notes that its event is due, and its values; then the events go."""
    define = state.parameters.define
    notes, firings = [], []
    for number, draft in enumerate(drafts, 1):
        event, element = draft.event, draft.element
        due = define(f"events.event_{number}.due", ZERO)
        noted: dict[str, Expression] = {due.name: ONE}
        values: dict[str, Expression] = {due.name: ZERO}
        for name, value in event.set.items():
            if element.values_from_trigger:
                value = _kept(state, noted, f"events.event_{number}", name, value)
            if event.when is not None and not element.persistent:
                value = call("if", event.when, value, Name(name))
            values[name] = value
        notes.append(Event(noted, when=event.when, at=event.at, at_start=event.at_start))
        firings.append(Event(values, when=due))
    return notes + firings
