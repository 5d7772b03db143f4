"""Put into words why a realisation failed, or deserves a warning."""

import json
import math

import numpy as np

from thetasweep.kernels.algorithms.splitting import why_unfit
from thetasweep.kernels.core import state as st
from thetasweep.kernels.core import tables as tb
from thetasweep.kernels.core.state import BatchState, Outputs, State
from thetasweep.kernels.lowering.lowered import LoweredModel
from thetasweep.models.description.event import endless
from thetasweep.models.description.outputs.data import Data
from thetasweep.models.expression.functions import OBSERVATIONS
from thetasweep.models.parsing.dates import time_text
from thetasweep.models.process.requirements import requirements

_SHOWN = 12  # species whose counts a message lists
FEW_PARTICLES = 5


def explain(lowered: LoweredModel, s: State) -> str:
    model, value = lowered.model, s.failure_value
    names = [species.name for species in model.species]
    counts = s.pools[:, st.COUNT].reshape(-1, len(names))
    site, runaway = np.unravel_index(counts.argmax(), counts.shape)
    site = site if s.failure == st.STALLED else np.intp(s.failure_site)
    place = f", {model.space.name_of(np.unravel_index(site, model.shape))}" if model.shape else ""
    moment = f"at time {s.time:.10g}{place}"
    here = dict(zip(names, counts[site].tolist(), strict=True))

    index = s.failure_index
    match s.failure:
        case st.OVERFLOW:
            return (
                f"the count of {names[index]} overflowed {moment}: "
                f"a site holds at most 2^31 - 1 = {tb.MAX_COUNT:,} copies"
            )
        case st.STALLED:
            return (
                f"the clock stalled {moment}: events come too fast for time to advance. "
                f"The largest count is {names[runaway]} = {here[names[runaway]]:,}; "
                "is that species running away?"
            )
        case st.BAD_VALUE:
            return (
                f"{lowered.assembler.programs[index].meaning} is {value:g} {moment}, which "
                "is not allowed: a count is from 0 to 2^31 - 1, a rate is finite, and no rate, "
                "time or theta is negative"
            )
        case st.NO_ROOM:
            return f"the total of {names[index]} has no free site to be scattered over"
        case st.TOO_MANY_PENDING:
            return (
                f"more than {len(s.pending):,} delayed changes are pending at time {s.time:.10g}; "
                "raise run.max_pending, or write the delay as a chain of stages"
            )
        case st.FULL_POPULATION:
            return (
                f"the copies have too many delays pending at time {s.time:.10g}; "
                "write the delay as a chain of stages"
            )
        case st.BAD_OBSERVATION:
            data = lowered.record.population
            assert isinstance(data, Data)
            column, call = list(data.observe.items())[index]
            roles = zip(OBSERVATIONS[call.function], (value, s.lows[0]), strict=False)
            return (
                f"data.observe.{column} has no density at time {s.time:.10g}, where {call} has "
                + " and ".join(f"{role} = {argument:g}" for role, argument in roles)
            )
        case st.RUNAWAY:
            name, now = list(model.continuous)[index], s.values[lowered.tables.continuous[index, 0]]
            fault = "has a rate that is not a number" if math.isnan(value) else "overflows"
            return f"the continuous variable {name} {fault} {moment}, where it is {now:g}"
        case st.STIFF:
            return (
                f"the continuous variables are too stiff to follow {moment}: "
                f"{list(model.continuous)[index]} needs steps of {value:.2g}, and the run would "
                f"take over {lowered.tables.most_steps:,} of them. Replace a fast variable by "
                "its steady value, smooth any jump that it rests on, or shorten run.times"
            )
        case st.UNRESOLVED:
            return (
                f"the comparison {lowered.assembler.programs[index].meaning} cannot be "
                f"followed {moment}: its sides stay equal, or undefined, while the time moves "
                "them. Write it so that it reads the time once"
            )
        case st.EVENT_LOOP:
            return f"events keep triggering each other {moment}, with events.{index} due next"
        case st.ENDLESS_EVENT:
            return endless(f"events.{index} fires", s.time, value)
        case st.ENDLESS_SWITCH:
            switch = lowered.assembler.programs[index].meaning
            return endless(f"the comparison {switch} turns", s.time, value)
        case st.UNMET:
            requirement = requirements(model)[index]
            return f"{requirement.key}: {requirement.message(value, f' {moment}')}"

    reaction = model.reactions[index]
    law = lowered.assembler.programs[lowered.tables.reactions[index, tb.LAW]]
    first = [*reaction.reactants, *(names[index] for index in sorted(law.species))]
    shown = list(dict.fromkeys([*first, *names]))[: max(_SHOWN, len(first))]
    state = ", ".join(f"{name} = {here[name]}" for name in shown)
    for number in sorted(law.variables):
        now = s.values[lowered.tables.continuous[number, tb.SLOT]]
        state += f", {list(model.continuous)[number]} near {now:.3g}"
    if s.failure == st.NO_REACTANT:
        lacking = [name for name in reaction.suspects if here[name] < reaction.reactants[name]]
        return (
            f"the reaction {reaction.label} has run out of {', '.join(lacking)} {moment}, yet its "
            f"law, which does not read it, is still {value:g}. If it stands for nothing, set "
            f"sbml_placeholders = {json.dumps(lacking, ensure_ascii=False)}"
        )
    if s.failure == st.UNBOUNDED:
        return f"the propensity of {reaction.label} grows without bound {moment}, with {state}"
    kind = "negative" if value < 0 else "not finite"
    fault = f"the propensity of {reaction.label} is {kind} ({value:g}) {moment}, with {state}"
    return fault + (reaction.if_negative if value < 0 else "")


def explain_warnings(lowered: LoweredModel, batch: BatchState, outputs: Outputs) -> dict[str, str]:
    warnings = {}
    if isinstance(data := lowered.record.population, Data):
        few = outputs.effective_particles < min(FEW_PARTICLES, data.particles / FEW_PARTICLES)
        for run, time in np.argwhere(few)[:1]:
            row = np.searchsorted(data.times, lowered.tables.times[time])
            place = f"row {row + 1}, where {data.time} = {time_text(data.table[data.time][row])}"
            warnings["particles"] = (
                f"a filter collapsed to a few effective particles at {place}, so its "
                "log-likelihood is noisy, and mostly too low"
                if outputs.effective_particles[run, time]
                else f"a filter lost every particle at {place}, so its log-likelihood is -inf"
            ) + ". Far from the best fit that is to be expected; near it, raise data.particles"
    if lowered.run.method == "split" and (cause := why_unfit(lowered)):
        warnings["method"] = (
            f'method = "split" runs this model exactly, one event at a time, since {cause}'
        )
    if batch.cut_paths:
        warnings["path"] = (
            f"a path has more than {lowered.tables.path_steps:,} steps, and only those are kept; "
            "for more, raise record.path.steps"
        )
    return warnings
