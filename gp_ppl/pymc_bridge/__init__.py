"""Our solvers inside PyMC models, and users' PyMC code inside ours."""
