"""Realisations that are populations of weighted copies of the process."""
