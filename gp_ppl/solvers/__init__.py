"""Linear algebra for a GP with normal noise, behind the `Solver` interface. No PyMC."""
