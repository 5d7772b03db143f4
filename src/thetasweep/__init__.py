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
    from thetasweep.analysis.likelihoods import likelihood
    from thetasweep.analysis.master_equation import master_equation
    from thetasweep.analysis.mean_field import mean_field
    from thetasweep.analysis.sensitivities import sensitivity
    from thetasweep.api import load, run
    from thetasweep.calibration import calibrate
    from thetasweep.models.description.condition import Condition
    from thetasweep.models.description.continuous import Continuous
    from thetasweep.models.description.event import Event, Repeat
    from thetasweep.models.description.input_table import InputTable
    from thetasweep.models.description.outputs.at_times import Firings, Histogram, WaveSpeed
    from thetasweep.models.description.outputs.data import Data
    from thetasweep.models.description.outputs.rare import Rare
    from thetasweep.models.description.outputs.whole_run import (
        FirstPassage,
        Occupancy,
        Path,
        TimeAverage,
    )
    from thetasweep.models.description.precision import Precision
    from thetasweep.models.description.reaction import Reaction
    from thetasweep.models.description.record import Record
    from thetasweep.models.description.run import Run
    from thetasweep.models.description.species import Hold, Species, Transport
    from thetasweep.models.description.start import Start
    from thetasweep.models.description.sweep import Samples
    from thetasweep.models.errors import StudyError, StudyWarning
    from thetasweep.models.model import Model
    from thetasweep.models.space.graph import Graph
    from thetasweep.models.space.lattice import Lattice
    from thetasweep.models.space.regions import ImageRegion, SurfaceOf
    from thetasweep.models.study import Study
    from thetasweep.pipeline.errors import RunError
    from thetasweep.pipeline.store.open import open

__all__ = [
    "Condition",
    "Continuous",
    "Data",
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
    "Precision",
    "Rare",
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
    "likelihood",
    "load",
    "master_equation",
    "mean_field",
    "open",
    "run",
    "sensitivity",
]

_MODULES = {
    "api": "load run",
    "analysis.master_equation": "master_equation",
    "analysis.mean_field": "mean_field",
    "analysis.likelihoods": "likelihood",
    "analysis.sensitivities": "sensitivity",
    "calibration": "calibrate",
    "models.description.outputs.data": "Data",
    "models.description.condition": "Condition",
    "models.description.continuous": "Continuous",
    "models.description.event": "Event Repeat",
    "models.description.input_table": "InputTable",
    "models.description.outputs.at_times": "Firings Histogram WaveSpeed",
    "models.description.outputs.whole_run": "FirstPassage Occupancy Path TimeAverage",
    "models.description.outputs.rare": "Rare",
    "models.description.precision": "Precision",
    "models.description.reaction": "Reaction",
    "models.description.record": "Record",
    "models.description.run": "Run",
    "models.description.species": "Hold Species Transport",
    "models.description.start": "Start",
    "models.description.sweep": "Samples",
    "models.errors": "StudyError StudyWarning",
    "models.model": "Model",
    "models.space.graph": "Graph",
    "models.space.lattice": "Lattice",
    "models.space.regions": "ImageRegion SurfaceOf",
    "models.study": "Study",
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
