"""Choosing the values that a figure shows."""
