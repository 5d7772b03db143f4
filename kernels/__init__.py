"""Compiled simulators: a model goes in, a batch of arrays comes out."""
