"""Compiling numerical kernels with Numba, and caching the machine code."""
