"""Large ensembles of stochastic reaction and reaction-diffusion simulations.

    import thetasweep as ts

    study = ts.load("fisher")
    dataset = ts.run(study, out="fisher.zarr")

Each name is imported when it is first used, so importing the package takes no time.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from thetasweep import analysis
    from thetasweep.analysis.mean_field import mean_field
    from thetasweep.api import load, run
    from thetasweep.calibration import calibrate
    from thetasweep.models.errors import StudyError, StudyWarning
    from thetasweep.models.event import Event, Repeat
    from thetasweep.models.measured import InputTable
    from thetasweep.models.model import Lattice, Model, Reaction, Species
    from thetasweep.models.record import (
        Condition,
        Firings,
        FirstPassage,
        Histogram,
        Occupancy,
        Path,
        Record,
        TimeAverage,
        WaveSpeed,
    )
    from thetasweep.models.space.graph import Graph
    from thetasweep.models.space.regions import ImageRegion, SurfaceOf
    from thetasweep.models.species import Hold, Transport
    from thetasweep.models.start import Start
    from thetasweep.models.study import Run, Study
    from thetasweep.models.sweep import Samples
    from thetasweep.pipeline.errors import RunError
    from thetasweep.pipeline.store.open import open

__all__ = [
    "Condition",
    "Event",
    "Firings",
    "FirstPassage",
    "Graph",
    "Histogram",
    "Hold",
    "ImageRegion",
    "InputTable",
    "Lattice",
    "Model",
    "Occupancy",
    "Path",
    "Reaction",
    "Record",
    "Repeat",
    "Run",
    "RunError",
    "Samples",
    "Species",
    "Start",
    "Study",
    "StudyError",
    "StudyWarning",
    "SurfaceOf",
    "TimeAverage",
    "Transport",
    "WaveSpeed",
    "analysis",
    "calibrate",
    "load",
    "mean_field",
    "open",
    "run",
]

_MODULES = {
    "api": "load run",
    "analysis.mean_field": "mean_field",
    "calibration": "calibrate",
    "models.errors": "StudyError StudyWarning",
    "models.event": "Event Repeat",
    "models.measured": "InputTable",
    "models.start": "Start",
    "models.model": "Lattice Model Reaction Species",
    "models.record": "Condition Firings FirstPassage Histogram Occupancy Path Record TimeAverage "
    "WaveSpeed",
    "models.space.graph": "Graph",
    "models.space.regions": "ImageRegion SurfaceOf",
    "models.species": "Hold Transport",
    "models.study": "Run Study",
    "models.sweep": "Samples",
    "pipeline.errors": "RunError",
    "pipeline.store.open": "open",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}


def __getattr__(name: str) -> Any:
    value: Any
    if name == "__version__":
        value = importlib.import_module("importlib.metadata").version(__name__)
    elif name == "analysis":
        value = importlib.import_module(f"{__name__}.analysis")
    elif name in _HOMES:
        value = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
