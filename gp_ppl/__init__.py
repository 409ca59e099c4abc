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
    from gp_ppl.api.build import build, fit
    from gp_ppl.api.embedded import latent, marginal_likelihood
    from gp_ppl.api.fit import Fit
    from gp_ppl.api.functions import Functions
    from gp_ppl.api.model import Model
    from gp_ppl.api.points import count_points, fit_points
    from gp_ppl.estimator import GPClassifier, GPRegressor
    from gp_ppl.examples import example_data
    from gp_ppl.forecasting.forecast import Forecast, forecast
    from gp_ppl.inputs.blocks import SpatialBlocks
    from gp_ppl.inputs.folds import KFold, LeaveFutureOut
    from gp_ppl.kernels.base import Kernel
    from gp_ppl.kernels.families.areas import BYM2, ICAR
    from gp_ppl.kernels.families.autoregression import AR1
    from gp_ppl.kernels.families.brownian import Brownian, IntegratedBrownian
    from gp_ppl.kernels.families.categorical import Categorical
    from gp_ppl.kernels.families.changepoint import Changepoint
    from gp_ppl.kernels.families.coregion import Coregion
    from gp_ppl.kernels.families.exponential_power import ExponentialPower
    from gp_ppl.kernels.families.features import Constant, Features, Linear
    from gp_ppl.kernels.families.general_matern import Matern
    from gp_ppl.kernels.families.matern import Matern12, Matern32, Matern52
    from gp_ppl.kernels.families.oscillator import Oscillator, Rotation
    from gp_ppl.kernels.families.periodic import LocallyPeriodic, Periodic
    from gp_ppl.kernels.families.rational_quadratic import RationalQuadratic
    from gp_ppl.kernels.families.seasonal import Seasonal
    from gp_ppl.kernels.families.spectral_mixture import SpectralMixture
    from gp_ppl.kernels.families.squared_exponential import SquaredExponential
    from gp_ppl.likelihoods.beta import Beta
    from gp_ppl.likelihoods.beta_binomial import BetaBinomial
    from gp_ppl.likelihoods.gamma import Gamma
    from gp_ppl.likelihoods.heteroscedastic import Heteroscedastic
    from gp_ppl.likelihoods.hurdle_gamma import HurdleGamma
    from gp_ppl.likelihoods.hurdle_lognormal import HurdleLogNormal
    from gp_ppl.likelihoods.hurdle_negative_binomial import HurdleNegativeBinomial
    from gp_ppl.likelihoods.hurdle_poisson import HurdlePoisson
    from gp_ppl.likelihoods.loglogistic import LogLogistic
    from gp_ppl.likelihoods.negative_binomial import NegativeBinomial
    from gp_ppl.likelihoods.ordinal import Ordinal
    from gp_ppl.likelihoods.sinh_arcsinh import SinhArcsinh
    from gp_ppl.likelihoods.student_t import StudentT
    from gp_ppl.likelihoods.tweedie import Tweedie
    from gp_ppl.likelihoods.weibull import Weibull
    from gp_ppl.likelihoods.zero_inflated import ZeroInflatedNegativeBinomial, ZeroInflatedPoisson
    from gp_ppl.model.mean import Mean
    from gp_ppl.outputs import write_table
    from gp_ppl.planning.methods.hsgp import HSGP
    from gp_ppl.planning.methods.sparse import DTC, FITC, SVGP, VFE, SoR
    from gp_ppl.planning.methods.vecchia import Vecchia
    from gp_ppl.priors.prior import Prior
    from gp_ppl.pymc_bridge.custom_kernel import Custom
    from gp_ppl.pymc_bridge.custom_likelihood import Likelihood
    from gp_ppl.selection.compare import compare
    from gp_ppl.selection.comparison import Comparison
    from gp_ppl.selection.loading import load
    from gp_ppl.selection.search import search
    from gp_ppl.tables import ReadWarning, read_table

__version__ = "0.2.0"

# Names are imported on first use, so that `gp-ppl --help` does not wait for the scientific stack.
_HOMES = {
    "api.build": "build fit",
    "api.embedded": "latent marginal_likelihood",
    "api.fit": "Fit",
    "api.functions": "Functions",
    "api.model": "Model",
    "api.points": "count_points fit_points",
    "estimator": "GPClassifier GPRegressor",
    "forecasting.forecast": "Forecast forecast",
    "kernels.families.areas": "BYM2 ICAR",
    "kernels.families.autoregression": "AR1",
    "kernels.families.brownian": "Brownian IntegratedBrownian",
    "kernels.families.categorical": "Categorical",
    "kernels.families.changepoint": "Changepoint",
    "kernels.families.coregion": "Coregion",
    "kernels.families.oscillator": "Oscillator Rotation",
    "kernels.families.seasonal": "Seasonal",
    "kernels.families.spectral_mixture": "SpectralMixture",
    "model.mean": "Mean",
    "outputs": "write_table",
    "planning.methods.vecchia": "Vecchia",
    "pymc_bridge.custom_kernel": "Custom",
    "pymc_bridge.custom_likelihood": "Likelihood",
    "examples": "example_data",
    "inputs.blocks": "SpatialBlocks",
    "inputs.folds": "KFold LeaveFutureOut",
    "tables": "ReadWarning read_table",
    "kernels.base": "Kernel",
    "kernels.families.exponential_power": "ExponentialPower",
    "kernels.families.features": "Constant Features Linear",
    "kernels.families.general_matern": "Matern",
    "kernels.families.matern": "Matern12 Matern32 Matern52",
    "kernels.families.periodic": "LocallyPeriodic Periodic",
    "kernels.families.rational_quadratic": "RationalQuadratic",
    "kernels.families.squared_exponential": "SquaredExponential",
    "likelihoods.heteroscedastic": "Heteroscedastic",
    "likelihoods.negative_binomial": "NegativeBinomial",
    "likelihoods.beta": "Beta",
    "likelihoods.beta_binomial": "BetaBinomial",
    "likelihoods.hurdle_gamma": "HurdleGamma",
    "likelihoods.hurdle_lognormal": "HurdleLogNormal",
    "likelihoods.hurdle_negative_binomial": "HurdleNegativeBinomial",
    "likelihoods.hurdle_poisson": "HurdlePoisson",
    "likelihoods.loglogistic": "LogLogistic",
    "likelihoods.sinh_arcsinh": "SinhArcsinh",
    "likelihoods.tweedie": "Tweedie",
    "likelihoods.weibull": "Weibull",
    "likelihoods.gamma": "Gamma",
    "likelihoods.ordinal": "Ordinal",
    "likelihoods.zero_inflated": "ZeroInflatedNegativeBinomial ZeroInflatedPoisson",
    "likelihoods.student_t": "StudentT",
    "planning.methods.hsgp": "HSGP",
    "planning.methods.sparse": "DTC FITC SVGP VFE SoR",
    "priors.prior": "Prior",
    "selection.compare": "compare",
    "selection.comparison": "Comparison",
    "selection.loading": "load",
    "selection.search": "search",
}
_MODULE_OF = {name: module for module, names in _HOMES.items() for name in names.split()}

# The estimators need scikit-learn, which is optional, so `import *` leaves them out.
__all__ = ["FitWarning", "InputError", "plots", *sorted(_MODULE_OF.keys() - {"GPClassifier", "GPRegressor"})]


def __getattr__(name: str) -> Any:
    if name in ("plots", "extending"):
        return import_module(f"gp_ppl.{name}")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'gp_ppl' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"gp_ppl.{_MODULE_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted(__all__)
