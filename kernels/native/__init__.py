"""Extend Numba: structs, vectors, linking and the cache. Only this imports numba or llvmlite."""
