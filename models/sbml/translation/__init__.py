"""Translating what an SBML file says into counts, propensities and events."""
