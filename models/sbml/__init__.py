"""SBML files as models."""
