"""A model or a study in one line."""

import math

from thetasweep.models.description.model import ModelDescription
from thetasweep.models.description.study import StudyDescription
from thetasweep.models.parsing.dates import dates_at, time_text
from thetasweep.models.short_text import counted, listed, number


def model_summary(model: ModelDescription) -> str:
    kinds = {"species": model.species_names, "continuous variable": list(model.continuous)}
    parts = [f"{counted(len(own), k)} ({listed(own, most=6)})" for k, own in kinds.items() if own]
    parts.append(counted(len(model.reactions), "reaction"))
    if model.events:
        parts.append(counted(len(model.events), "event"))
    if model.graph is not None:
        parts.append(counted(model.graph.size, "node"))
    else:
        parts.append(f"{' × '.join(map(str, model.shape))} sites" if model.shape else "well mixed")
    if regions := list(model.regions):
        parts.append(f"{counted(len(regions), 'region')} ({listed(regions, most=4)})")
    return ", ".join(parts)


def study_summary(study: StudyDescription) -> str:
    run, sweep = study.run, study.sweep
    size = f"{counted(run.realisations, 'realisation')} to time {number(run.times[-1])}"
    if run.origin:
        start, end = map(time_text, dates_at([0, run.times[-1]], run.origin))
        size += f" ({start} to {end})"
    if run.precision:
        size = f"up to {size}"
    if sweep:
        size += f" at {counted(math.prod(sweep.shape), 'point')} ({listed(list(sweep), most=4)})"
    return f"{model_summary(study.model)}; {size}"
