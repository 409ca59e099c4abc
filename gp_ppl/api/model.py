"""A model that has been built but not yet sampled."""

import pickle
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gp_ppl import limits
from gp_ppl.api.fit import Fit
from gp_ppl.api.pymc_model import PyMCView
from gp_ppl.arrays import Floats, Table, chunks
from gp_ppl.errors import InputError, unknown_name, warn, whole_number
from gp_ppl.inference import nuts
from gp_ppl.inference.base import Inference, Seed
from gp_ppl.inference.choice import inference_for
from gp_ppl.inference.validation import CrossValidation, cross_validate
from gp_ppl.inputs.dataset import OUTPUT
from gp_ppl.inputs.folds import Folds
from gp_ppl.kernels.base import Kernel
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import parallel_map
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.description import prior_table
from gp_ppl.posterior.draws import Draws
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.progress import announce
from gp_ppl.solvers.base import draw_normal, prior_gram
from gp_ppl.tasks import Executor

if TYPE_CHECKING:
    import pymc as pm


# Functions are drawn from the prior in chunks, because each needs a random generator of its own in memory.
_FUNCTIONS_AT_ONCE = 10_000


class Model:
    """A GP model with its data, ready to be sampled or optimised. `gp.build` makes it."""

    def __init__(self, specification: Specification, method: Method | None) -> None:
        self._inference = inference_for(specification, method)
        self._fitted: Draws | None = None

    def __repr__(self) -> str:
        specification = self._inference.specification
        data = specification.data
        rows = specification.regression().rows
        subject = f"of {data.y_name} on {', '.join(data.inputs.names)} ({rows:,} rows): kernel {self.kernel},"
        if specification.predictors:
            subject = f"{specification.terms_text} ({rows:,} rows):"
        return f"Model {subject} {specification.likelihood} likelihood, method {self._inference.method or 'auto'}"

    def _repr_html_(self) -> str:
        from gp_ppl.report.model_card import model_card

        return model_card(self._inference.specification, self._inference.method)

    def __getstate__(self) -> dict[str, object]:
        if not self._is_edited:
            return self._without_view()
        import cloudpickle  # PyMC models hold functions without a name, which pickle cannot store.

        return {"edited": cloudpickle.dumps(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickle.loads(state["edited"]) if "edited" in state else state)

    def _without_view(self) -> dict[str, object]:
        """Return the attributes but for the PyMC model, which can be built again."""
        return {name: value for name, value in vars(self).items() if name != "_view"}

    @property
    def _is_edited(self) -> bool:
        return "_view" in vars(self) and self._view.is_edited

    @property
    def kernel(self) -> Kernel:
        """The kernel, as it was given. Beside a formula it holds only the kernel terms, and may be empty."""
        return self._inference.specification.kernel

    @property
    def formula(self) -> str | list[str] | None:
        """The formula with the terms and knots that the data chose, ready to edit. A model of X and y has none."""
        formulas = self._inference.specification.statement.formulas
        return None if formulas is None else formulas.text

    @property
    def priors(self) -> pd.Series:
        """The prior or fixed value of each hyperparameter, in the units of your data."""
        return prior_table(self._inference.specification)

    @cached_property
    def _view(self) -> PyMCView:
        return PyMCView(self._inference, self._fitted)

    @property
    def pymc(self) -> "pm.Model":
        """The same model as an ordinary `pm.Model`. `sample` takes in whatever you add to it."""
        return self._view.model

    def to_pymc(self) -> "pm.Model":
        """Write the same model from PyMC's and PyTensor's own parts alone, for any sampler, Hessians and JAX.

        It has our priors and names, and the basis or inducing points that we chose. For a method that those parts
        cannot express, it is the exact GP up to 2,500 rows, with a warning.

        Returns
        -------
        pm.Model
            A new one at each call. What you add to it does not change this model.

        Examples
        --------
        >>> nile = gp.example_data("nile")
        >>> gp.build(nile["year"], nile["volume"], "matern32").to_pymc().free_RVs
        [lengthscale, amplitude, noise]
        """
        from gp_ppl.api.plain_model import PlainModel

        return PlainModel(self._unedited("to_pymc"), self._fitted).model

    def log_marginal_likelihood(self, **values: Setting) -> float:
        """Compute log p(y | hyperparameters). For VFE and SVGP it is the lower bound.

        Parameters
        ----------
        **values : float or list
            A value for each free hyperparameter, by name.

        Returns
        -------
        float
            In nats.
        """
        return self._unedited("log_marginal_likelihood").log_marginal_likelihood(values, self._fitted)

    def sample(
        self,
        draws: int = 1000,
        tune: int = nuts.DEFAULT_TUNE,
        chains: int = 4,
        seed: Seed = None,
        progress: bool = True,
        *,
        cores: int | None = None,
        target_accept: float | None = None,
        sampler: str = "auto",
        executor: Executor = None,
    ) -> Fit:
        """Sample the posterior by NUTS. Each failed check raises a `FitWarning`.

        Parameters
        ----------
        draws, tune, chains : int
            Draws to keep and to warm up with in each chain, and the number of chains.
        seed : int, optional
            The same seed gives the same draws on any number of cores.
        progress : bool
            Whether to show progress.
        cores : int, optional
            How many chains run at once.
        target_accept : float, optional
            NUTS's target. Without it, a run that diverges or mixes badly is repeated with smaller steps.
        sampler : {"auto", "emulator", "nuts", "pymc", "numpyro"}
            "auto" takes checked shortcuts where they save time: it runs NUTS on an emulator of the posterior, and
            integrates other likelihoods out by expectation propagation. Where correcting the emulator would take
            many minutes, it says what can be trusted instead; "emulator" waits. "nuts" takes no shortcut. "pymc" and
            "numpyro" run that library's NUTS on the model of `to_pymc`, which is slower, and needs none of our solvers.
        executor : Executor or dask.distributed.Client, optional
            Computes the exact values that train and check the emulator. By default this machine's cores do.

        Returns
        -------
        Fit
            The posterior.

        Examples
        --------
        >>> nile = gp.example_data("nile")
        >>> gp.build(nile["year"], nile["volume"], "matern32").sample(seed=1, progress=False).diagnose().ok
        True
        """
        settings = nuts.Settings(draws, tune, chains, cores, target_accept, progress, sampler, executor)
        self._require_whole()
        formulas = self._inference.specification.statement.formulas
        if formulas is not None and formulas.has_chosen_terms:
            announce(self._inference.specification.terms_text, progress)
        if settings.sampler in nuts.OTHER_SAMPLERS:
            from gp_ppl.api.plain_model import PlainModel, require_installed

            require_installed(settings.sampler)
            plain = PlainModel(self._unedited(f'sampler="{settings.sampler}"'), self._fitted)
            return self._checked_fit(plain.sample(settings, seed))
        return self._checked_fit((self._view if self._is_edited else self._inference).sample(settings, seed))

    def optimize(
        self, restarts: int | None = None, seed: Seed = None, *, objective: str = "likelihood", progress: bool = True
    ) -> Fit:
        """Find a point estimate of the hyperparameters by L-BFGS-B. Intervals then ignore their uncertainty.

        Parameters
        ----------
        restarts : int, optional
            How many starting points to try.
        seed : int, optional
            Chooses the starting points.
        objective : {"likelihood", "map"}
            The marginal likelihood alone, or with the priors.
        progress : bool
            Whether to show progress.

        Returns
        -------
        Fit
            Its `optima` lists the distinct optima.
        """
        if objective not in ("likelihood", "map"):
            raise unknown_name("objective", objective, ["likelihood", "map"])
        restarts = None if restarts is None else max(whole_number("restarts", restarts, 0, limits.RESTARTS), 1)
        return self._checked_fit(self._unedited("optimize").optimise(objective, restarts, seed or 0, progress))

    def cross_validate(
        self, folds: Folds, seed: Seed = None, *, executor: Executor = None, progress: bool = True
    ) -> CrossValidation:
        """Refit on each training set, and score the rows that were held out.

        Parameters
        ----------
        folds : KFold or LeaveFutureOut
            Which rows to hold out.
        seed : int, optional
            For the sampler.
        executor : Executor or dask.distributed.Client, optional
            Fits the folds side by side.
        progress : bool
            Whether to show progress.

        Returns
        -------
        CrossValidation
            With `elpd`, `se`, `pointwise` and `problems`.
        """
        inference = self._unedited("cross_validate")
        result = cross_validate(inference.specification, inference.method, folds, seed, executor, progress)
        for problem in result.problems:
            warn(problem)
        return result

    def sample_prior(self, X_new: Table, draws: int = 20, seed: Seed = None) -> Floats:
        """Draw functions from the prior, each with hyperparameters of its own.

        Parameters
        ----------
        X_new : array, DataFrame or list
            Points in the form of X.
        draws : int
            How many functions.
        seed : int, optional
            Without one, each call gives new draws.

        Returns
        -------
        ndarray
            Of shape (draws, points), or (draws, outputs, points).
        """
        specification = self._unedited("sample_prior").specification
        rng = np.random.default_rng(seed)
        regression = specification.regression()
        x, index = specification.data.inputs.encode(X_new)
        count = whole_number("draws", draws, 1, limits.most_draws(x.shape[1]))
        design = regression.covariance.design.at(x)
        thetas = regression.prior.draw(rng, count)
        functions = np.empty((count, x.shape[1]))

        def fill(task: tuple[int, np.random.Generator]) -> None:
            draw, draw_rng = task
            function = draw_normal(prior_gram(regression.covariance, thetas[draw], design), draw_rng, 1)[0]
            function += regression.mean_at(x, thetas[[draw]])[0]
            functions[draw] = specification.observation.in_user_units(function)

        if not x.size:
            return functions
        for chunk in chunks(count, _FUNCTIONS_AT_ONCE):
            parallel_map(fill, enumerate(rng.spawn(chunk.stop - chunk.start), chunk.start))
        outputs = len(specification.data.inputs.outputs)
        return functions.reshape(count, outputs, -1) if outputs and index.names[0] == OUTPUT else functions

    def _require_whole(self) -> None:
        """Refuse a fit's model that lacks the additions to `Model.pymc` with which the fit was made."""
        if self._fitted is not None and (edits := self._fitted.run.settings.get("edits")):
            raise InputError(
                f"This fit had additions to Model.pymc ({', '.join(edits)}) that its model does not hold. "
                "Use the Model that you edited."
            )

    def _unedited(self, action: str) -> Inference:
        """Return the inference for an `action` that cannot take in additions to `Model.pymc`."""
        self._require_whole()
        if "_view" in vars(self):
            self._view.require_unedited(action)
        return self._inference

    def _checked_fit(self, draws: Draws) -> Fit:
        """Return the fit of these draws, with a warning for each failed check."""
        fit = fit_of(self, draws)
        for problem in fit.diagnose().problems:
            warn(problem)
        return fit


def inference_of(model: Model) -> Inference:
    """Return a model's inference, for the packages that build on this one."""
    return model._inference  # noqa: SLF001


def fit_of(model: Model, draws: Draws) -> Fit:
    """Make a fit with its own copy of the model, so that later use of the original cannot change it."""
    fitted = object.__new__(type(model))
    vars(fitted).update(model._without_view(), _fitted=draws)  # noqa: SLF001
    return Fit(fitted, draws, inference_of(model).method)
