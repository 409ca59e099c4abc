"""Solvers for C = core + shared terms of low rank, where the core is block-diagonal, Kronecker or Toeplitz."""
