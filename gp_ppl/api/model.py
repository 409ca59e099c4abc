"""A model that has been built but not yet sampled, and the fit that comes from it."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, unknown_name, warn, whole_number
from gp_ppl.inference import nuts
from gp_ppl.inference.engine import Engine
from gp_ppl.inference.validation import CrossValidation, cross_validate
from gp_ppl.inputs.dataset import Dataset, make_dataset
from gp_ppl.inputs.folds import Folds
from gp_ppl.inputs.partitions import is_partitioned, partitioned_dataset
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.text import as_kernel
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import Likelihood
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import parallel_map
from gp_ppl.outputs import PathLike
from gp_ppl.planning.methods.auto import as_method
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.description import prior_table
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.solvers.base import draw_normal, prior_gram


class Model:
    """Made by `gp.build`."""

    def __init__(self, specification: Specification, method: Method | None) -> None:
        self._specification = specification
        self._engine = Engine(specification, method)
        self._fitted: Draws | None = None

    def __repr__(self) -> str:
        specification, data = self._specification, self._specification.data
        return (
            f"Model of {data.y_name} on {', '.join(data.inputs.names)} ({specification.regressions[0].rows:,} rows): "
            f"kernel {self.kernel}, {specification.likelihood} likelihood, method {self._engine.method or 'auto'}"
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "pymc"}

    @property
    def kernel(self) -> Kernel:
        return self._specification.kernel

    @property
    def priors(self) -> pd.Series:
        """The prior or fixed value of each hyperparameter, in the user's units."""
        return prior_table(self._specification)

    @cached_property
    def pymc(self) -> Any:
        """The same model as an ordinary `pm.Model`. `Model.sample` does not see changes made to it."""
        from gp_ppl.pymc_bridge.builder import pymc_model  # PyMC takes seconds to import, and little else needs it

        fitted = self._fitted
        if fitted is None or not self._specification.conjugate or self._engine.stochastic:
            model = pymc_model(self._specification, *self._engine.solvers_and_starts())
        else:
            typical = [np.median(fitted.flat(0), axis=0), np.empty(0)]
            model = pymc_model(self._specification, fitted.solvers, typical)
        self._pymc_names = set(model.named_vars)
        return model

    def log_marginal_likelihood(self, **values: Any) -> float:
        """log p(y | hyperparameters), for values of the free ones. For VFE and SVGP it is the lower bound."""
        if not self._specification.conjugate:
            raise InputError("Only a normal likelihood has a marginal likelihood in closed form. Use Fit.log_evidence.")
        theta = self._specification.hyperparameters[0].theta_from(values)
        if self._fitted is not None and not self._fitted.solvers[0].depends_on_region:
            return self._fitted.solvers[0].value(theta)
        plan = self._engine.plan_at(theta)
        if plan.exhausted and plan.excess > 1 and plan.solver.depends_on_region:
            warn(f'This value is approximate, and off: {plan.error}. Use method="exact" or "statespace".')
        return plan.solver.value(theta)

    def sample(
        self,
        draws: int = 1000,
        tune: int = nuts.DEFAULT_TUNE,
        chains: int = 4,
        seed: int | None = None,
        progress: bool = True,
        *,
        cores: int | None = None,
        target_accept: float | None = None,
    ) -> "Fit":
        """NUTS, from the mode and its curvature. Each failed check raises a `FitWarning`.

        Without a `target_accept`, a run that diverges or mixes badly is repeated with smaller steps.
        """
        if "pymc" in vars(self) and set(self.pymc.named_vars) != self._pymc_names:
            raise InputError("Variables were added to Model.pymc, which Model.sample would ignore. Use pm.sample.")
        settings = nuts.Settings(draws, tune, chains, cores, target_accept, progress)
        return self._fit(self._engine.sample(settings, seed))

    def optimize(
        self,
        restarts: int | None = None,
        seed: int | None = None,
        *,
        objective: str = "likelihood",
        progress: bool = True,
    ) -> "Fit":
        """A point estimate, by L-BFGS-B from `restarts` starts: type-II maximum `"likelihood"`, or `"map"`.

        `Fit.optima` lists the distinct optima.
        """
        if objective not in ("likelihood", "map"):
            raise unknown_name("objective", objective, ["likelihood", "map"])
        restarts = None if restarts is None else max(whole_number("restarts", restarts, 0), 1)
        return self._fit(self._engine.optimise(objective, restarts, 0 if seed is None else seed, progress))

    def cross_validate(
        self, folds: Folds, seed: int | None = None, *, executor: Any = None, progress: bool = True
    ) -> CrossValidation:
        """Refit on each training set of `gp.KFold` or `gp.LeaveFutureOut`, and score the rows held out.

        `executor` is any `concurrent.futures` executor or a Dask client.
        """
        result = cross_validate(self._specification, self._engine.method, folds, seed, executor, progress)
        for problem in result.problems:
            warn(problem)
        return result

    def _fit(self, draws: Draws) -> "Fit":
        fit = Fit(self, draws)
        for problem in fit.diagnose().problems:
            warn(problem)
        return fit

    def sample_prior(self, X_new: Any, draws: int = 20, seed: int | None = None) -> Floats:
        """A (draws, points) array of functions from the prior, each with hyperparameters of its own."""
        regression, rng = self._specification.regressions[0], np.random.default_rng(seed)
        x, count = regression.inputs.encode(X_new)[0], whole_number("draws", draws, 1)
        design = regression.covariance.design.at(x)

        def one(task: tuple[Floats, np.random.Generator]) -> Floats:
            return draw_normal(prior_gram(regression.covariance, task[0], design), task[1], 1)[0]

        tasks = zip(regression.prior.draw(rng, count), rng.spawn(count), strict=True)
        return np.array(parallel_map(one, tasks)) + regression.mean(x) if x.size else np.empty((count, 0))


class Fit(Posterior):
    """A fitted model: draws of its hyperparameters, predictions, scores, plots and a report."""

    def __init__(self, model: Model, draws: Draws) -> None:
        super().__init__(draws)
        # A copy, so that it describes the solver of this fit whatever the original goes on to do.
        self.model = Model.__new__(Model)
        vars(self.model).update(model.__getstate__(), _fitted=draws)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format) if self._draws.scalars() else "Nothing is free."
        return f"{self.model}\n{table}\nMethod: {self.approximation.method}. {self.diagnose()}"

    def _repr_html_(self) -> str:
        from gp_ppl.report.pages import fit_card

        return fit_card(self)

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """The data with the fit and its bands, as a Matplotlib figure. `gp_ppl.plots` has more."""
        from gp_ppl.report.curves import fit as plot_fit

        return plot_fit(self, ax=ax, **options)

    def report(self, path: PathLike, title: str | None = None) -> None:
        """Write one HTML file that needs no network."""
        from gp_ppl.report.pages import write_fit_report

        write_fit_report(self, path, title)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, for `gp.load` or ArviZ."""
        from gp_ppl.storage.files import save_fit

        save_fit(self._draws, self.model._engine.method, path)


def build(
    X: Any,
    y: Any,
    kernel: Kernel | str = "matern52",
    *,
    method: Method | str = "auto",
    likelihood: Likelihood | str = "normal",
    mean: str | float | Callable[[Floats], Any] = "constant",
    noise: Any = None,
    noise_variance: Any = None,
    y_error: Any = None,
    exposure: Any = None,
    trials: Any = None,
) -> Model:
    """A GP model of y on X. Nothing is sampled, and everything is in the units of X and y.

    `mean` is "constant" or "linear" (estimated), a number, or a function of an array (rows, columns).
    `noise` is an sd: None for the default prior, a number, or a `Prior`. `y_error` holds known sds of the
    measurements, which add to the noise. `exposure` and `trials` belong to count and binomial likelihoods.
    """
    parts = as_kernel(kernel), as_likelihood(likelihood)
    chosen = as_method(method)
    data = dataset_of(X, y, y_error=y_error, exposure=exposure, trials=trials)
    return Model(Specification(data, *parts, mean, noise, noise_variance), chosen)


def dataset_of(X: Any, y: Any, **extras: Any) -> Dataset:
    if isinstance(X, Dataset):  # already checked, for several models
        return X
    if not is_partitioned(X):
        return make_dataset(X, y, **extras)
    for name in (name for name, values in extras.items() if values is not None):
        raise InputError(f"Data on disk take no {name}. Load them into memory.")
    return partitioned_dataset(X, y)


SAMPLE_OPTIONS = ("draws", "tune", "chains", "seed", "progress", "cores", "target_accept")
BUILD_OPTIONS = ("method", "likelihood", "mean", "noise", "noise_variance", "y_error", "exposure", "trials")


def split_options(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those of `build`, and those of `Model.sample`."""
    for name in options.keys() - {*SAMPLE_OPTIONS, *BUILD_OPTIONS}:
        raise unknown_name("argument", name, BUILD_OPTIONS + SAMPLE_OPTIONS)
    return {k: v for k, v in options.items() if k in BUILD_OPTIONS}, {
        k: v for k, v in options.items() if k in SAMPLE_OPTIONS
    }


def fit(X: Any, y: Any, kernel: Kernel | str = "matern52", **options: Any) -> Fit:
    """`build`, then `Model.sample`, with the arguments of both. With every hyperparameter fixed it only conditions."""
    for_build, for_sample = split_options(options)
    return build(X, y, kernel, **for_build).sample(**for_sample)
