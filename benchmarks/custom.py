"""`gp.Custom` around PyMC's Matérn 5/2, against the built-in kernel and against `pm.gp.Marginal`."""

import numpy as np
import pymc as pm
import pytensor

import gp_ppl as gp
from benchmarks.common import race, wave
from gp_ppl.api.model import inference_of
from gp_ppl.native.threads import single_blas_thread
from gp_ppl.solvers.dense import DenseSolver

CASES = [(100, 1), (300, 3), (1000, 1), (1000, 8)]  # rows and inputs


def density_of(X, y, kernel):
    regression = inference_of(gp.build(X, y, kernel, mean=0, noise=positive())).specification.regression()
    return regression.density(DenseSolver(regression.covariance, regression.observations))


def positive(count=None):
    return gp.Prior("LogNormal", mu=[0.0] * count if count else 0, sigma=1)


def case(rows, inputs):
    def matern(lengthscale, amplitude):
        return amplitude**2 * pm.gp.cov.Matern52(inputs, ls=lengthscale)

    (X, y), z = wave(rows, inputs), np.append(np.full(inputs + 1, -0.2), -1.0)
    custom = density_of(X, y, gp.Custom(matern, lengthscale=positive(inputs), amplitude=positive()))
    built_in = density_of(X, y, gp.Matern52(positive(inputs), positive()))
    with pm.Model() as model:
        covariance = matern(pm.LogNormal("lengthscale", shape=inputs), pm.LogNormal("amplitude"))
        pm.gp.Marginal(cov_func=covariance).marginal_likelihood("y", X, y, sigma=pm.LogNormal("noise"), jitter=0)
    functions = {"custom": lambda: custom(z), "built_in": lambda: built_in(z)}
    for mode in ("NUMBA", *["CVM"] * bool(pytensor.config.cxx)):
        theirs = model.logp_dlogp_function(ravel_inputs=True, mode=mode)
        theirs.set_extra_values({})
        functions[f"marginal_{mode.lower()}"] = lambda theirs=theirs: theirs(z)
    with single_blas_thread():
        times = race(functions, rounds=15 if rows < 1000 else 3)
    found, expected = (np.hstack(density(z)) for density in (custom, built_in))
    best = min(value for name, value in times.items() if name.startswith("marginal"))
    return {
        "milliseconds": times,
        "custom_over_marginal": times["custom"] / best,
        "largest_difference_from_built_in": float(np.abs(found - expected).max()),
    }


def run():
    return {f"{rows} rows, {inputs} inputs": case(rows, inputs) for rows, inputs in CASES}
