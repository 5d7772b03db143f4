"""Where studies that were pickled by earlier releases look for FrozenDict."""

from thetasweep.models.inputs.coerce import FrozenDict

__all__ = ["FrozenDict"]
