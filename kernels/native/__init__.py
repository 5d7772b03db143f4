"""Compile kernels, with structs and vectors, and link them. Only this imports numba or llvmlite."""
