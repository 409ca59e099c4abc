"""How far each quantity moves if the prior, or the likelihood, counts a little more (Kallioinen and others 2023)."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from gp_ppl.arrays import Floats, Ints, chunks
from gp_ppl.errors import InputError
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.posterior.latent import LatentPosterior
from gp_ppl.refusals import Feature
from gp_ppl.solvers.factorisation import Query

# The step in the power and the threshold are those of the paper.
_POWER = 1.01
THRESHOLD = 0.05
_BLOCK_VALUES = 2**24
CONFLICT = "prior-data conflict"
WEAK_LIKELIHOOD = "strong prior, weak likelihood"


def hyperprior_log_densities(draws: Draws) -> Floats:
    """Return each draw's log prior density, as one of the hyperparameters' own values and not of their logs."""
    total = np.zeros(len(draws))
    for group, prior in enumerate(draws.specification.priors):
        if len(prior):
            density = prior.as_penalty(flat=False)
            total += [density.evaluate(np.array(z)).log_density for z in prior.unconstrain(draws.flat(group))]
    return total


def _coefficient_log_densities(gp: LatentPosterior, coefficients: Floats, thetas: Floats) -> Floats:
    """Return the log of the normal prior of a formula's (draws, coefficients) values, less its constant."""
    effects = gp.regression.fixed_effects
    if effects is None or not effects.root.size:
        return np.zeros(len(thetas))
    readout = gp.regression.readout
    centres = readout.values(np.zeros((len(thetas), len(readout.names) + 1)), thetas)
    sizes = np.linalg.norm(effects.root, axis=1, keepdims=True) + 1e-300  # Coefficients may differ widely in units.
    standard = np.linalg.lstsq(effects.root / sizes, (coefficients - centres).T / sizes)[0]
    return -0.5 * np.sum(standard**2, axis=0)


def log_prior_group(draws: Draws) -> xr.Dataset:
    """Return ArviZ's group of log prior densities."""
    variables = {"hyperparameters": hyperprior_log_densities(draws)}
    for gp, prefix in zip(draws.gps, draws.specification.likelihood.prefixes, strict=False):
        if gp.regression.fixed_effects is not None and (names := gp.regression.readout.names):
            values = np.column_stack([draws.variables.coefficients[prefix + name].ravel() for name in names])
            thetas = gp.thetas[(gp.integrated or gp).joint_draws()]
            variables[f"{prefix}coefficients"] = _coefficient_log_densities(gp, values, thetas)
    coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    return xr.Dataset({name: (list(coords), values.reshape(draws.shape)) for name, values in variables.items()}, coords)


def power_sensitivity(values: Floats, log_density: Floats) -> float:
    """Return the rate at which the distribution of some draws moves with the log power of a density."""
    order = np.argsort(values)
    gaps = np.diff(values[order])
    if not gaps.any() or not np.ptp(log_density):
        return 0.0
    plain = np.arange(1, len(values)) / len(values)
    total = 0.0
    for power in (1 / _POWER, _POWER):
        weighted = np.minimum(np.cumsum(Weights((power - 1) * log_density[order]).shares)[:-1], 1.0)
        total += max(_cumulative_distance(plain, weighted, gaps), _cumulative_distance(1 - plain, 1 - weighted, gaps))
    return total / (2 * np.log2(_POWER))


def _cumulative_distance(first: Floats, second: Floats, gaps: Floats) -> float:
    """Return the cumulative Jensen-Shannon distance (Nguyen and Vreeken 2015), given two distribution functions."""
    middle = (first + second) / 2
    divergence = gaps @ (special.kl_div(first, middle) + special.kl_div(second, middle)) / np.log(2)
    return float(np.sqrt(max(divergence, 0.0) / (gaps @ (first + second))))


class _Joint:
    """Draws of each GP's coefficients and of its values at some points, with the likelihood at the same functions."""

    def __init__(self, draws: Draws, x: Floats, used: Ints, rng: np.random.Generator) -> None:
        specification = draws.specification
        rows = len(specification.data)
        points = np.hstack([specification.data.x, x])
        self.log_likelihood = np.empty(len(used))
        self.at_points = np.empty((len(draws.gps), len(used), x.shape[1]))
        self.coefficients = [np.empty((len(used), len(gp.regression.readout.names))) for gp in draws.gps]
        gps = [gp.integrated or gp for gp in draws.gps]
        # Every other term is the same at all of a readout's points, and so drops out of its slopes.
        designs = [np.hstack([gp.query(points).design, gp.regression.readout.query.design]) for gp in gps]
        for block in chunks(len(used), _BLOCK_VALUES // points.shape[1]):
            f = []
            for gp, design, coefficients in zip(gps, designs, self.coefficients, strict=True):
                thetas = gp.thetas[used[block]]
                values = gp.sample_of(Query(design, gp.terms(None)), used[block], rng)
                coefficients[block] = gp.regression.readout.values(values[:, points.shape[1] :], thetas)
                f.append(values[:, : points.shape[1]] + gp.regression.mean_at(points, thetas))
            self.at_points[:, block] = [values[:, rows:] for values in f]
            self.log_likelihood[block] = draws.predictive.log_likelihood([v[:, :rows] for v in f], used[block])


def sensitivity_table(draws: Draws, x: Floats, labels: pd.Index, rng: np.random.Generator) -> pd.DataFrame:
    """Return the sensitivity of each slope and hyperparameter, and of each GP at the points x."""
    specification = draws.specification
    if len(draws) == 1 or draws.run.is_point_estimate:
        raise InputError("Sensitivity reweights draws of the hyperparameters, and this fit has none. Use gp.fit.")
    specification.data.require_allowed(Feature.SENSITIVITY)
    used = (draws.gps[0].integrated or draws.gps[0]).joint_draws()
    joint = _Joint(draws, x, used, rng)
    hyperprior = hyperprior_log_densities(draws)
    log_prior = hyperprior[used]
    quantities: dict[str, Floats] = {}
    for gp, prefix, values in zip(draws.gps, specification.likelihood.prefixes, joint.coefficients, strict=False):
        readout = gp.regression.readout
        log_prior = log_prior + _coefficient_log_densities(gp, values, gp.thetas[used])
        quantities |= {prefix + readout.names[i]: values[:, i] for i in np.flatnonzero(readout.is_slope)}
    quantities |= {name: values.ravel()[used] for name, values in draws.variables.scalars().items()}
    for name, values in zip(specification.likelihood.latent_names, joint.at_points, strict=True):
        quantities |= {f"{name}[{label}]": column for label, column in zip(labels, values.T, strict=True)}
    rows = {
        name: [power_sensitivity(values, log_prior), power_sensitivity(values, joint.log_likelihood)]
        for name, values in quantities.items()
        if np.ptp(values) > 1e-9 * np.abs(values).max()
    }
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "likelihood"])
    findings = np.where(table["likelihood"] >= THRESHOLD, CONFLICT, WEAK_LIKELIHOOD)
    return table.assign(diagnosis=np.where(table["prior"] >= THRESHOLD, findings, ""))
