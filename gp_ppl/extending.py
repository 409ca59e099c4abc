"""What a kernel, a likelihood or a solver of your own is made of. See docs/extending.md."""

from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.factors import Factor, Pairs
from gp_ppl.likelihoods.base import LikelihoodFamily, Scores
from gp_ppl.planning.methods.base import NO_ERROR, Method, Plan
from gp_ppl.solvers.base import Evaluation, Moments, Solver, draw_normal, leave_out
from gp_ppl.solvers.factorisation import Factorisation, Query

__all__ = [
    "NO_ERROR",
    "Evaluation",
    "Factor",
    "Factorisation",
    "Kernel",
    "LikelihoodFamily",
    "Method",
    "Moments",
    "Pairs",
    "Plan",
    "Query",
    "Scores",
    "Solver",
    "draw_normal",
    "leave_out",
]
