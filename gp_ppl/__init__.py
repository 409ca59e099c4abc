"""Fully Bayesian Gaussian-process regression on PyMC.

import gp_ppl as gp

fit = gp.fit(X, y, kernel="matern52", seed=1)
fit.predict(X_new)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gp_ppl.errors import FitWarning, InputError

if TYPE_CHECKING:
    from gp_ppl import plots
    from gp_ppl.api.embedded import latent, marginal_likelihood
    from gp_ppl.api.model import Fit, Model, build, fit
    from gp_ppl.estimator import GPRegressor
    from gp_ppl.examples import example_data
    from gp_ppl.inputs.folds import KFold, LeaveFutureOut
    from gp_ppl.inputs.tables import read_table
    from gp_ppl.kernels.families import (
        LocallyPeriodic,
        Matern12,
        Matern32,
        Matern52,
        Periodic,
        RationalQuadratic,
        SquaredExponential,
    )
    from gp_ppl.kernels.features import Constant, Features, Linear
    from gp_ppl.likelihoods.continuous import Heteroscedastic, StudentT
    from gp_ppl.likelihoods.counts import NegativeBinomial
    from gp_ppl.planning.methods.hsgp import HSGP
    from gp_ppl.planning.methods.sparse import DTC, FITC, SVGP, VFE, SoR
    from gp_ppl.priors.prior import Prior
    from gp_ppl.selection.compare import compare
    from gp_ppl.selection.comparison import Comparison
    from gp_ppl.selection.loading import load
    from gp_ppl.selection.search import search

__version__ = "0.1.0"

# Names are imported on first use, so that `gp-ppl --help` does not wait for the scientific stack.
_HOMES = {
    "api.embedded": "latent marginal_likelihood",
    "api.model": "Fit Model build fit",
    "estimator": "GPRegressor",
    "examples": "example_data",
    "planning.methods.hsgp": "HSGP",
    "planning.methods.sparse": "DTC FITC SVGP VFE SoR",
    "inputs.tables": "read_table",
    "kernels.families": "LocallyPeriodic Matern12 Matern32 Matern52 Periodic RationalQuadratic SquaredExponential",
    "kernels.features": "Constant Features Linear",
    "likelihoods.continuous": "Heteroscedastic StudentT",
    "likelihoods.counts": "NegativeBinomial",
    "priors.prior": "Prior",
    "selection.compare": "compare",
    "selection.comparison": "Comparison",
    "selection.loading": "load",
    "inputs.folds": "KFold LeaveFutureOut",
    "selection.search": "search",
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names.split()}

# GPRegressor needs scikit-learn, which is optional, so `import *` leaves it out.
__all__ = ["FitWarning", "InputError", "plots", *sorted(_MODULE_OF.keys() - {"GPRegressor"})]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("gp_ppl.plots")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'gp_ppl' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"gp_ppl.{_MODULE_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
