"""A model from PyMC's and PyTensor's own parts alone. It restates every formula, and so is a check of the solvers."""
