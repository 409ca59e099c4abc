"""Effective draws per second for one HSGP model: Matérn 5/2, n = 10,000, m = 100, c = 1.5, on two cores.

That is the least bulk ESS over the hyperparameters, divided by the time to sample. Warm-up counts, and so does
our search for the mode and our check of the approximation; compiling does not.
"""

import warnings

import numpy as np

from benchmarks.common import in_process, timed, wave

ROWS, FUNCTIONS, C = 10_000, 100, 1.5
NAMES = ("lengthscale", "amplitude", "noise")
PEER_RUN = {"draws": 800, "tune": 300, "chains": 2}  # one chain a core, so no warm-up is paid twice


def _result(draws, seconds, steps, divergences):
    import arviz as az

    ess = min(float(az.ess(np.asarray(draws[name]), method="bulk")) for name in NAMES)
    moments = {name: [float(np.mean(draws[name])), float(np.std(draws[name]))] for name in NAMES}
    counts = {"steps": float(np.mean(steps)), "divergences": int(np.sum(divergences))}
    return {"ess": ess, "seconds": seconds, "ess_per_second": ess / seconds, **counts, "posterior": moments}


def ours(rows=ROWS):
    import gp_ppl as gp

    kernel = gp.Matern52(gp.Prior("InverseGamma", alpha=5, beta=2), gp.Prior("InverseGamma", alpha=5, beta=5))
    options = {
        "mean": 0,
        "noise": gp.Prior("HalfNormal", sigma=1),
        "method": gp.HSGP(FUNCTIONS, C),
        "seed": 1,
        "cores": 2,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.FitWarning)
        gp.fit(
            *wave(ROWS, seed=1), kernel, draws=10, tune=10, target_accept=0.8, progress=False, **options
        )  # loads the compiled code
    X, y = wave(rows)
    fit, seconds = timed(lambda: gp.fit(X, y, kernel, progress=False, **options))
    statistics = fit.idata["sample_stats"]
    return _result(fit.idata["posterior"], seconds, statistics["n_steps"], statistics["diverging"]) | {
        "ok": fit.diagnose().ok
    }


def pymc(parametrization, rows=ROWS, family="Matern52", functions=FUNCTIONS):
    import nutpie
    import pymc as pm

    X, y = wave(rows)
    with pm.Model() as model:
        lengthscale, amplitude = pm.InverseGamma("lengthscale", 5, 2), pm.InverseGamma("amplitude", 5, 5)
        covariance = amplitude**2 * getattr(pm.gp.cov, family)(1, ls=lengthscale)
        f = pm.gp.HSGP([functions], c=C, cov_func=covariance, parametrization=parametrization).prior("f", X)
        pm.Normal("y", f, pm.HalfNormal("noise", 1), observed=y)
    compiled = nutpie.compile_pymc_model(model, var_names=NAMES)  # so that it does not store f
    trace, seconds = timed(lambda: nutpie.sample(compiled, **PEER_RUN, cores=2, seed=1, progress_bar=False))
    return _result(trace["posterior"], seconds, trace["sample_stats"]["n_steps"], trace["sample_stats"]["diverging"])


def numpyro(rows=ROWS):
    """Centred, which is four times as quick here as its default."""
    import numpyro

    numpyro.set_host_device_count(2)
    numpyro.enable_x64()
    import jax
    from numpyro import distributions
    from numpyro.contrib.hsgp import approximation, laplacian, spectral_densities

    X, y = wave(rows)
    half_width = float(C * np.ptp(X) / 2)
    basis = laplacian.eigenfunctions(X[:, 0] - (X.max() + X.min()) / 2, half_width, FUNCTIONS)  # once, not at each step

    def model(basis, y):
        lengthscale = numpyro.sample("lengthscale", distributions.InverseGamma(5, 2))
        amplitude = numpyro.sample("amplitude", distributions.InverseGamma(5, 5))
        density = spectral_densities.diag_spectral_density_matern(
            2.5, amplitude**2, lengthscale, half_width, FUNCTIONS, 1
        )
        f = approximation.linear_approximation(basis, density**0.5, FUNCTIONS, non_centered=False)
        numpyro.sample("y", distributions.Normal(f, numpyro.sample("noise", distributions.HalfNormal(1))), obs=y)

    def sample(tune, draws):
        sampler = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model), num_warmup=tune, num_samples=draws, num_chains=2, progress_bar=False
        )
        sampler.run(jax.random.key(1), basis, y, extra_fields=["num_steps"])
        return jax.block_until_ready(sampler.get_samples(group_by_chain=True)), sampler.get_extra_fields()

    # A run of two draws is all compiling; the first also loads libraries.
    compiling = [timed(lambda: sample(1, 1))[1] for _ in range(2)][1]
    (draws, fields), seconds = timed(lambda: sample(PEER_RUN["tune"], PEER_RUN["draws"]))
    return _result(draws, seconds - compiling, fields["num_steps"], fields["diverging"])


def run():
    one_thread = {"environment": {"OPENBLAS_NUM_THREADS": "1"}}
    results = {
        "gp_ppl": in_process(ours),
        "PyMC, non-centred (default)": in_process(pymc, "noncentered", **one_thread),
        "PyMC, centred": in_process(pymc, "centered", **one_thread),
        "NumPyro, centred": in_process(numpyro, **one_thread),
    }
    own = results["gp_ppl"]
    for result in results.values():
        result["ratio"] = own["ess_per_second"] / result["ess_per_second"]
        gaps = [abs(result["posterior"][name][0] - mean) / sd for name, (mean, sd) in own["posterior"].items()]
        result["largest_gap_in_sd"] = max(gaps)
    return results
