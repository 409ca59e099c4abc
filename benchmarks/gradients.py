"""One log likelihood and gradient, Matérn 5/2, on one core, beside each peer at its best."""

import numpy as np

from benchmarks.common import in_process, race, wave

LENGTHSCALE, AMPLITUDE, NOISE = 0.7, 1.2, 0.3
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def _theta(inputs):
    return np.array([LENGTHSCALE] * inputs + [AMPLITUDE, NOISE])


def _ours(X, y, method):
    import gp_ppl as gp

    solver, theta = gp.build(X, y, mean=0, method=method)._inference.fixed_solver, _theta(X.shape[1])
    return lambda: solver.value_and_gradient(theta)


def _pymc(X, y, mode, inducing=None):
    import pymc as pm
    import pytensor

    with pm.Model() as model:
        theta = pm.math.exp(pm.Flat("log_theta", shape=X.shape[1] + 2))
        covariance = theta[-2] ** 2 * pm.gp.cov.Matern52(X.shape[1], ls=theta[:-2])
        if inducing is None:
            pm.gp.Marginal(cov_func=covariance).marginal_likelihood("y", X, y, sigma=theta[-1], jitter=0)
        else:
            pm.gp.MarginalApprox(cov_func=covariance, approx="VFE").marginal_likelihood(
                "y", X, inducing, y, sigma=theta[-1], jitter=1e-10
            )
    logp, point = model.logp(), np.log(_theta(X.shape[1]))
    function = pm.compile(model.value_vars, [logp, pytensor.grad(logp, model.value_vars[0])], mode=mode)
    return lambda: function(point)


def _tinygp(X, y, quasiseparable):
    import jax
    import tinygp

    jax.config.update("jax_enable_x64", True)
    order = np.argsort(X[:, 0])

    def log_likelihood(log_theta, X, y):
        theta = jax.numpy.exp(log_theta)
        if quasiseparable:
            kernel = tinygp.kernels.quasisep.Matern52(theta[0], theta[1])
            return tinygp.GaussianProcess(kernel, X[:, 0], diag=theta[-1] ** 2, assume_sorted=True).log_probability(y)
        kernel = theta[-2] ** 2 * tinygp.kernels.Matern52(distance=tinygp.kernels.distance.L2Distance())
        return tinygp.GaussianProcess(kernel, X / theta[:-2], diag=theta[-1] ** 2).log_probability(y)

    function = jax.jit(jax.value_and_grad(log_likelihood))
    arguments = [jax.numpy.asarray(a) for a in (np.log(_theta(X.shape[1])), X[order], y[order])]
    return lambda: jax.block_until_ready(function(*arguments))


def _scikit_learn(X, y):
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    kernel = AMPLITUDE**2 * kernels.Matern([LENGTHSCALE] * X.shape[1], nu=2.5) + kernels.WhiteKernel(NOISE**2)
    fitted = GaussianProcessRegressor(kernel, optimizer=None).fit(X, y)
    return lambda: fitted.log_marginal_likelihood(kernel.theta, eval_gradient=True, clone_kernel=False)


def _lapack(n):
    from scipy.linalg import lapack

    matrix, work = np.asfortranarray(np.eye(n) + 0.5), np.empty((n, n), order="F")

    def invert():
        work[:] = matrix
        lapack.dpotri(lapack.dpotrf(work, overwrite_a=1, clean=0)[0], overwrite_c=1)

    return invert


def measure(case, n):
    import gp_ppl as gp

    X, y = wave(n, 1 if case == "statespace" else 3)
    inducing = X[:100] if case == "vfe" else None
    functions = {"gp_ppl": _ours(X, y, gp.VFE(inducing) if case == "vfe" else case)}
    if case != "statespace":
        functions |= {f"PyMC ({mode})": _pymc(X, y, mode, inducing) for mode in ("NUMBA", "CVM")}
    if case != "vfe":
        functions["tinygp"] = _tinygp(X, y, case == "statespace")
    if case == "exact":
        functions["scikit-learn"] = _scikit_learn(X, y)
    values = [float(function()[0]) for function in functions.values()]
    np.testing.assert_allclose(values, values[0], rtol=1e-5)
    times = race(functions | ({"potrf + potri": _lapack(n)} if case == "exact" else {}), 10)
    return {
        "ms": times,
        "ratio": {name: ms / times["gp_ppl"] for name, ms in times.items() if name != "gp_ppl"},
    }


def run():
    cases = [("exact", 200), ("exact", 1000), ("vfe", 10_000), ("statespace", 100_000)]
    return {f"{case}, n={n}": in_process(measure, case, n, environment=ONE_THREAD, one_core=True) for case, n in cases}
