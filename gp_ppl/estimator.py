"""A scikit-learn estimator."""

from typing import Any

import numpy as np

from gp_ppl.api.build import build
from gp_ppl.arrays import Floats
from gp_ppl.errors import unknown_name
from gp_ppl.inference.nuts import DEFAULT_TUNE

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError('GPRegressor needs scikit-learn: install "gp_ppl[sklearn]".') from error


class GPRegressor(RegressorMixin, BaseEstimator):
    """`gp.fit` for `Pipeline`, `clone` and `cross_val_score`. After fitting, `fit_` is the `Fit`.

    `inference` is "sample" (NUTS) or "optimize" (type-II maximum likelihood).
    """

    def __init__(
        self,
        kernel: Any = "matern52",
        *,
        method: Any = "auto",
        likelihood: Any = "normal",
        mean: Any = "constant",
        noise: Any = None,
        inference: str = "sample",
        draws: int = 1000,
        tune: int = DEFAULT_TUNE,
        chains: int = 4,
        random_state: Any = None,
    ) -> None:
        self.kernel, self.method, self.likelihood, self.mean, self.noise = (
            kernel,
            method,
            likelihood,
            mean,
            noise,
        )
        self.inference, self.draws, self.tune, self.chains = inference, draws, tune, chains
        self.random_state = random_state

    def _checked(self, X: Any, reset: bool) -> Any:
        """Frames keep their names and dates, which a kernel may refer to."""
        is_frame = hasattr(X, "columns")
        return validate_data(self, X, reset=reset, skip_check_array=is_frame)

    def fit(self, X: Any, y: Any) -> "GPRegressor":
        if self.inference not in ("sample", "optimize"):
            raise unknown_name("inference", self.inference, ["sample", "optimize"])
        options = {name: getattr(self, name) for name in ("method", "likelihood", "mean", "noise")}
        # scikit-learn pairs rows by position, whatever their indexes.
        model = build(self._checked(X, reset=True), None if y is None else np.asarray(y), self.kernel, **options)
        state = self.random_state
        seed = int(state.randint(2**31)) if isinstance(state, np.random.RandomState) else state
        if self.inference == "optimize":
            self.fit_ = model.optimize(seed=seed, progress=False)
        else:
            self.fit_ = model.sample(self.draws, self.tune, self.chains, seed, progress=False)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """The posterior mean of the response; with `return_std`, also its sd, which leaves out the noise."""
        check_is_fitted(self)
        table = self.fit_.predict(self._checked(X, reset=False), scale="response")
        mean, sd = np.array(table["mean"]), np.array(table["sd"])
        return (mean, sd) if return_std else mean
