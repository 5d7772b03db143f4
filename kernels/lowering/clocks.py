"""An event at a rate, as a reaction that makes a hidden species and an event that waits for it.

So every algorithm follows such a rate as it does any other, whatever it reads.
"""

from dataclasses import replace

import numpy as np

from thetasweep.models.description.event import Event
from thetasweep.models.description.reaction import Reaction
from thetasweep.models.description.species import Hold, Species
from thetasweep.models.expression.nodes import Call, Expression, Name, SiteArray
from thetasweep.models.model import Model


def with_clocks(model: Model) -> Model:
    """What it adds comes last, so the model's own parts keep their numbers."""
    species, reactions, events = list(model.species), list(model.reactions), list(model.events)
    for number, event in enumerate(model.events):
        if (rate := event.rate) is None:
            continue
        name, holds = f"events.event_{number}.due", []
        while name in model.own_names:
            name += "_"
        is_due: Expression = Name(name)
        if model.shape and not event.independent:
            first = np.arange(model.inside().size).reshape(model.shape) == model.inside().argmax()
            rate, is_due = Call("mul", (rate, SiteArray(first))), Call("sum", (is_due,))
        elif model.shape and event.where:
            holds.append(Hold(Call("not", (event.where,)), 0))
        species.append(Species(name, hold=holds))
        reactions.append(Reaction({}, {name: 1}, rate))
        events[number] = replace(event, when=is_due, rate=None, independent=False)
        events.append(Event({name: 0}, when=Name(name)))
    return replace(model, species=species, reactions=reactions, events=events)
