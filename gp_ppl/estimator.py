"""scikit-learn estimators."""

from typing import Self

import numpy as np
import pandas as pd

from gp_ppl.api.build import build, dataset_of
from gp_ppl.api.fit import posterior_of
from gp_ppl.api.formula_data import is_additive
from gp_ppl.api.model import Model
from gp_ppl.arrays import Floats, Table
from gp_ppl.errors import InputError, unknown_name
from gp_ppl.formula.syntax import parse_formula
from gp_ppl.inference.nuts import DEFAULT_TUNE
from gp_ppl.inputs.frames import as_frame
from gp_ppl.inputs.labels import coded_classes
from gp_ppl.kernels.base import Kernel
from gp_ppl.kernels.text import as_kernel
from gp_ppl.likelihoods import as_likelihood
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.model.statement import named_levels
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.classes import is_nominal
from gp_ppl.priors.hyperparameter import Setting

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError('GPRegressor and GPClassifier need scikit-learn: install "gp_ppl[sklearn]".') from error

RandomState = int | np.random.RandomState | None


class _Estimator(BaseEstimator):
    kernel: Kernel | str | None
    method: Method | str
    mean: Setting
    inference: str
    draws: int
    tune: int
    chains: int
    random_state: RandomState
    formula: str | None

    def _inputs(self, X: Table, reset: bool) -> Table:
        """Frames keep their names, dates and levels, which a kernel may refer to."""
        X = validate_data(self, X, reset=reset, skip_check_array=hasattr(X, "columns"))
        return X if self.formula is None or hasattr(X, "columns") else pd.DataFrame(X).add_prefix("x")

    def _targets(self, y: Table) -> Floats:
        """Without an index: scikit-learn pairs rows by position."""
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        return column_or_1d(y, warn=True)

    def _built(self, X: Table, y: Table, likelihood: LikelihoodFamily, **options: Setting) -> Model:
        """Build the model. A column that is constant, as a rare dummy is in some folds, is passed over."""
        options |= {"method": self.method, "likelihood": likelihood, "mean": self.mean}
        if self.formula is not None:
            response = next(parse_formula(self.formula).response.columns(), "y")
            return build(self.formula, as_frame(X, "X").table.assign(**{response: y}), self.kernel, **options)
        kernel = None if self.kernel is None or is_additive(self.kernel) else as_kernel(self.kernel)
        data = dataset_of(X, y, likelihood.takes_labels, named_levels(kernel, likelihood)).with_idle_columns()
        return build(data, None, self.kernel, **options)

    def _infer(self, model: Model) -> Self:
        state = self.random_state
        seed = int(state.randint(2**31)) if isinstance(state, np.random.RandomState) else state
        if self.inference == "optimize":
            self.fit_ = model.optimize(seed=seed, progress=False)
        elif self.inference == "sample":
            self.fit_ = model.sample(self.draws, self.tune, self.chains, seed, progress=False)
        else:
            raise unknown_name("inference", self.inference, ["sample", "optimize"])
        return self


class GPRegressor(RegressorMixin, _Estimator):
    """`gp.fit` as a scikit-learn regressor, for `Pipeline`, `clone` and `cross_val_score`.

    Parameters
    ----------
    kernel, method, likelihood, mean, noise
        As in `gp.build`.
    inference : {"sample", "optimize"}
        The full posterior, or hyperparameters by type-II maximum likelihood.
    draws, tune, chains : int
        As in `Model.sample`.
    random_state : int or RandomState, optional
        Repeats a fit.
    formula : str, optional
        Such as "y ~ s(age) + sex", in which any name stands for y. The columns of an array are x0, x1 and so on.

    Attributes
    ----------
    fit_ : Fit
        The fit itself, with its intervals, checks and plots.

    Examples
    --------
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> y = np.sin(X[:, 0]) + 0.05 * np.random.default_rng(0).standard_normal(30)
    >>> gp.GPRegressor("se", inference="optimize").fit(X, y).predict([[1.6]]).round(1)
    array([1.])
    """

    def __init__(
        self,
        kernel: Kernel | str | None = None,
        *,
        method: Method | str = "auto",
        likelihood: LikelihoodFamily | str = "normal",
        mean: Setting = "constant",
        noise: Setting = None,
        inference: str = "sample",
        draws: int = 1000,
        tune: int = DEFAULT_TUNE,
        chains: int = 4,
        random_state: RandomState = None,
        formula: str | None = None,
    ) -> None:
        self.kernel = kernel
        self.method = method
        self.likelihood = likelihood
        self.mean = mean
        self.noise = noise
        self.inference = inference
        self.draws = draws
        self.tune = tune
        self.chains = chains
        self.random_state = random_state
        self.formula = formula

    def fit(self, X: Table, y: Table) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array or DataFrame of shape (rows, columns)
            The inputs.
        y : array of shape (rows,) or (rows, targets)
            The response. Several targets are correlated outputs.

        Returns
        -------
        GPRegressor
            Itself.
        """
        X = self._inputs(X, reset=True)
        likelihood = as_likelihood(self.likelihood)
        if is_nominal(likelihood):
            raise InputError("Classes without an order have no mean to predict. Use GPClassifier.")
        values = np.asarray(y)
        if values.ndim == 2 and values.shape[1] > 1:
            y = dict(zip(map(str, getattr(y, "columns", range(values.shape[1]))), values.T, strict=True))
        elif likelihood.takes_labels and isinstance(getattr(y, "dtype", None), pd.CategoricalDtype):
            y = pd.Categorical(y)
        else:
            y = self._targets(y)
        try:
            model = self._built(X, y, likelihood, noise=self.noise)
        except InputError as error:
            if len(values) == 1:
                raise InputError(f"There is only one sample. {error}") from error
            raise
        return self._infer(model)

    def predict(self, X: Table, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Predict the mean of y: of a count, for an exposure of 1; of ordered classes, the mean of their labels.

        Parameters
        ----------
        X : array or DataFrame of shape (points, columns)
            Where.
        return_std : bool
            Whether to return its sd too, which leaves out the noise.

        Returns
        -------
        ndarray or tuple of two
            The posterior mean, or the mean and the sd. Several targets have a column each.
        """
        check_is_fitted(self, "fit_")
        posterior = posterior_of(self.fit_)
        mean, variance = posterior.expected(self._inputs(X, reset=False))
        if targets := len(posterior.data.inputs.outputs):
            mean = mean.reshape(targets, -1).T
            variance = variance.reshape(targets, -1).T
        return (mean, np.sqrt(variance)) if return_std else mean

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class GPClassifier(ClassifierMixin, _Estimator):
    """`gp.fit` as a scikit-learn classifier, whose probabilities allow for the uncertainty of the hyperparameters.

    Parameters
    ----------
    kernel, method, mean
        As in `gp.build`.
    likelihood : {"auto", "bernoulli", "categorical", "ordinal"}
        By default "bernoulli" for two classes, and "categorical" for more.
    inference : {"sample", "optimize"}
        The full posterior, or hyperparameters by type-II maximum likelihood.
    draws, tune, chains : int
        As in `Model.sample`.
    random_state : int or RandomState, optional
        Repeats a fit.
    formula : str, optional
        Such as "y ~ s(age) + sex", in which any name stands for y. The columns of an array are x0, x1 and so on.

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted.
    fit_ : Fit
        The fit itself, with its intervals, checks and plots.

    Examples
    --------
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> y = np.where(np.sin(X[:, 0]) > 0, "wet", "dry")
    >>> gp.GPClassifier(inference="optimize").fit(X, y).predict([[1.5], [4.5]]).tolist()
    ['wet', 'dry']
    """

    def __init__(
        self,
        kernel: Kernel | str | None = None,
        *,
        method: Method | str = "auto",
        likelihood: LikelihoodFamily | str = "auto",
        mean: Setting = "constant",
        inference: str = "sample",
        draws: int = 1000,
        tune: int = DEFAULT_TUNE,
        chains: int = 4,
        random_state: RandomState = None,
        formula: str | None = None,
    ) -> None:
        self.kernel = kernel
        self.method = method
        self.likelihood = likelihood
        self.mean = mean
        self.inference = inference
        self.draws = draws
        self.tune = tune
        self.chains = chains
        self.random_state = random_state
        self.formula = formula

    def fit(self, X: Table, y: Table) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array or DataFrame of shape (rows, columns)
            The inputs.
        y : array of shape (rows,)
            The labels. A pandas categorical gives an ordinal likelihood their order.

        Returns
        -------
        GPClassifier
            Itself.
        """
        X = self._inputs(X, reset=True)
        labels = self._targets(y)
        if pd.isna(labels).any():
            raise InputError("y contains NaN. Drop the rows that have no label.")
        check_classification_targets(labels)
        classes, places = np.unique(labels, return_inverse=True)
        if len(classes) == 1:
            raise InputError(f"y holds only one class, {classes.tolist()[0]!r}. Give rows of at least two classes.")
        automatic = "bernoulli" if len(classes) == 2 else "categorical"
        likelihood = as_likelihood(automatic if self.likelihood == "auto" else self.likelihood)
        if not likelihood.takes_labels:
            raise InputError(f"A {likelihood.keyword} likelihood is not for classes. Use GPRegressor.")
        if isinstance(getattr(y, "dtype", None), pd.CategoricalDtype):
            labels = pd.Categorical(y)
        model = self._built(X, labels, likelihood)
        # The library may order the labels otherwise than scikit-learn does.
        self.classes_ = classes
        self._places = np.empty(len(classes), np.int64)
        self._places[places] = coded_classes(as_frame(labels, "y"))[0].table.iloc[:, 0]
        return self._infer(model)

    def predict_proba(self, X: Table) -> Floats:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array or DataFrame of shape (points, columns)
            Where.

        Returns
        -------
        ndarray of shape (points, classes)
            In the order of `classes_`.
        """
        check_is_fitted(self, "fit_")
        means = self.fit_.predict(self._inputs(X, reset=False), scale="response")["mean"].to_numpy()
        by_class = len(means) > np.asarray(X).shape[0]
        shares = means.reshape(len(self.classes_), -1) if by_class else np.array([1 - means, means])
        return (shares / shares.sum(axis=0))[self._places].T

    def predict(self, X: Table) -> Floats:
        """Predict the most probable class.

        Parameters
        ----------
        X : array or DataFrame of shape (points, columns)
            Where.

        Returns
        -------
        ndarray
            A label for each point.
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]
