"""Assemble, evaluate and bound expressions."""
