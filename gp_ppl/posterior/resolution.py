"""Are points too close for joint draws to tell apart?"""

import numpy as np
from scipy.spatial import KDTree

from gp_ppl.arrays import Floats
from gp_ppl.errors import warn
from gp_ppl.kernels.factors import Pairs
from gp_ppl.posterior.latent import LatentPosterior

# Variances of the difference between two points, as shares of the prior's: one that every solver resolves, and one
# up to which that variance is still a power of the distance.
_SAFE = 1e-7
_LOCAL = 1e-6
_TRIALS = 4000  # So many draws give an sd to 1%.
_TOLERANCE = 0.1


def warn_if_unresolved(gp: LatentPosterior, x: Floats) -> None:
    """Compare draws at the closest two points with draws further apart, scaled down as the kernel says."""
    covariance = gp.regression.covariance
    theta = gp.thetas[0]
    half_ranges = gp.regression.covariance.design.half_ranges
    points = np.unique(x, axis=1)
    if points.shape[1] < 2:
        return
    scaled = (points / np.where(half_ranges > 0, half_ranges, 1.0)[:, None]).T
    distances, neighbours = KDTree(scaled).query(scaled, k=2)
    first = int(distances[:, 1].argmin())
    here = points[:, [first]]
    gap = points[:, [neighbours[first].sum() - first]] - points[:, [first]]

    def share(stretch: float) -> float:
        design = covariance.design.at(np.hstack([here, here + stretch * gap]))
        matrix = covariance.values(theta, Pairs(design, design))
        return float(1 - 2 * matrix[0, 1] / max(np.trace(matrix), 1e-300))

    def sd(stretch: float) -> float:
        draws = gp.sample(np.hstack([here, here + stretch * gap]), np.zeros(_TRIALS, dtype=int), 0)
        return float(np.diff(draws).std())

    if distances[first, 1] > 1e-3 or share(1.0) > _SAFE:
        return
    wide = next((stretch for stretch in 2.0 ** np.arange(1, 60) if share(stretch) > _LOCAL), None)
    if wide is None:  # the function is the same at both
        return
    expected = sd(wide) * wide ** (-0.5 * np.log2(share(2 * wide) / share(wide)))
    if abs(sd(1.0) - expected) > _TOLERANCE * expected:
        warn(
            f"Some points are only {np.linalg.norm(gap):.2g} apart, too close for double precision: the differences "
            "between draws there are rounding error. Space the points further apart, or use derivative= for slopes."
        )
