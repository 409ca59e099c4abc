"""The error of taking the average of a function over a cell for its value at the centre."""

from itertools import product

import numpy as np

from gp_ppl.arrays import Floats, evenly_spaced
from gp_ppl.kernels.factors import Pairs
from gp_ppl.posterior.draws import Draws

_NODES = 6  # along each side of a cell. Six put the error of the roughest Matérn within a tenth.
_DRAWS = 8
_CELLS = 200


def cell_error(draws: Draws, sides: Floats) -> float:
    """Return the sd of that difference under the fitted kernel, in posterior sds of the function at the centres.

    The first inputs are the coordinates, and a cell has these `sides` along them.
    """
    x = draws.specification.data.x
    gp = draws.latent()
    covariance = gp.regression.covariance
    used = evenly_spaced(len(draws), _DRAWS)
    moments = gp.marginals(x[:, evenly_spaced(x.shape[1], _CELLS)], used)
    posterior_variance = moments.variance.mean() + moments.mean.var(axis=0).mean()

    offsets = np.array([[0.0] * len(sides), *product((np.arange(_NODES) + 0.5) / _NODES - 0.5, repeat=len(sides))])
    points = np.repeat(x[:, [x.shape[1] // 2]], len(offsets), axis=1)
    points[: len(sides)] += (offsets * sides).T
    design = covariance.design.at(points)
    difference = np.append(-1.0, np.full(len(offsets) - 1, 1 / (len(offsets) - 1)))
    variances = [difference @ covariance.values(theta, Pairs(design, design)) @ difference for theta in gp.thetas[used]]
    return float(np.sqrt(max(np.mean(variances), 0.0) / posterior_variance))
