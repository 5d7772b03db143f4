"""Changing a store safely: locking it, adding results, extending and repairing it."""
