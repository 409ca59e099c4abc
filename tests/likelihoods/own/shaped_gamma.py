"""A gamma likelihood with a second GP for its shape, written as a user would."""

import numpy as np
from scipy import special

from gp_ppl.extending import LikelihoodFamily


class ShapedGamma(LikelihoodFamily):
    keyword, link = "shaped_gamma", "log"

    def __init__(self, kernel="se"):
        self.add_gp("shape", "log", kernel)

    def settings(self):
        return {"kernel": self.further_kernels[0]}

    def working(self, y, per_row):
        return [np.log(y), np.full(len(y), 2.0)]

    def log_density(self, y, f, parameters, per_row):
        shape, excess = np.exp(f[1]), np.log(y) - f[0]
        return shape * (excess - np.exp(excess) + f[1]) - special.gammaln(shape) - np.log(y)

    def information(self, y, f, parameters, per_row):
        shape = np.exp(f[1])
        return [shape, shape**2 * special.polygamma(1, shape) - shape]

    def in_scipy(self, f, parameters, per_row):
        return "gamma", (np.exp(f[1]), 0.0, np.exp(f[0] - f[1]))

    def in_pymc(self, pm, f, parameters, per_row, y):
        return pm.Gamma, {"alpha": np.exp(f[1]), "beta": np.exp(f[1] - f[0])}
