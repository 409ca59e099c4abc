"""Compiled building blocks: the Numba decorator, LAPACK, threads."""
