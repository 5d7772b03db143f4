"""Large ensembles of stochastic reaction and reaction-diffusion simulations.

    import thetasweep as ts

    study = ts.load("fisher")
    dataset = ts.run(study, out="fisher.zarr")

Each name is imported when it is first used, so importing the package takes no time.
"""

import importlib
from typing import Any

import lazy_loader

_public, _, __all__ = lazy_loader.attach_stub(__name__, __file__)  # those in __init__.pyi


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _public(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
