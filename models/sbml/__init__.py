"""SBML files as models."""

from thetasweep.models.sbml.reader import read_sbml

__all__ = ["read_sbml"]
