"""Our solvers inside PyMC models, and users' PyMC code inside ours."""

# Defining these registers them for saved files. Neither imports PyMC before it is used.
from gp_ppl.pymc_bridge import custom_kernel, custom_likelihood

__all__ = ["custom_kernel", "custom_likelihood"]
