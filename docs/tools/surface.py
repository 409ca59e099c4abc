"""The public names, as the reference shows them and as tests/test_reference_docs.py checks them."""

import inspect
from functools import cached_property

import gp_ppl as gp
from gp_ppl.api.embedded_gp import LatentGP, MarginalGP
from gp_ppl.inference.validation import CrossValidation
from gp_ppl.inputs.folds import Folds
from gp_ppl.likelihoods.base import LikelihoodFamily
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.checks import Checks
from gp_ppl.posterior.diagnostics import Diagnosis
from gp_ppl.posterior.draws import Evidence

# Users get these back, and never construct them.
RESULTS = (Diagnosis, Checks, Approximation, Evidence, CrossValidation, MarginalGP, LatentGP)
RETURNED = (gp.Model, gp.Fit, gp.Functions, gp.Forecast, *RESULTS)
_ESTIMATORS = ("GPRegressor", "GPClassifier")
_FIRST = {
    "Fitting": "fit build Model Fit",
    "Comparing and forecasting": "compare search Comparison forecast Forecast",
    "Kernels and priors": "Prior Mean",
    "Likelihoods": "",
    "Methods and folds": "",
    "PyMC and scikit-learn": "marginal_likelihood latent Custom Likelihood GPRegressor GPClassifier",
    "Files and errors": "load read_table write_table example_data",
}
_BY_BASE = {
    gp.Kernel: "Kernels and priors",
    LikelihoodFamily: "Likelihoods",
    Method: "Methods and folds",
    Folds: "Methods and folds",
    Exception: "Files and errors",
}
# Other methods of kernels, likelihoods, methods and folds are how the library talks to them: see docs/extending.md.
_MEMBERS = {gp.Kernel: ["covariance", "spectral_density"], gp.Features: ["polynomial", "radial"]}


def pages():
    """For each page of the reference, its objects by the name that a user types."""
    found = {title: {f"gp.{name}": getattr(gp, name) for name in names.split()} for title, names in _FIRST.items()}
    placed = {name for names in _FIRST.values() for name in names.split()} | {"plots"}
    for name in sorted({*gp.__all__, *_ESTIMATORS} - placed):
        value = getattr(gp, name)
        titles = (title for base, title in _BY_BASE.items() if inspect.isclass(value) and issubclass(value, base))
        found[next(titles, "Fitting")][f"gp.{name}"] = value
    found["Plots"] = {f"gp.plots.{name}": getattr(gp.plots, name) for name in gp.plots.__all__}
    return found | {"Results": {result.__name__: result for result in RESULTS}}


def members(value):
    """The public methods and properties of a class, its mixins' included, by name."""
    if not inspect.isclass(value):
        return {}
    if issubclass(value, tuple(_BY_BASE)):
        return {name: getattr(value, name) for name in _MEMBERS.get(value, [])}
    ours = [base for base in value.__mro__ if base.__module__.startswith("gp_ppl")]
    names = dict.fromkeys(name for base in ours for name in vars(base) if not name.startswith("_"))
    found = {name: getattr(value, name) for name in names}
    return {name: member for name, member in found.items() if inspect.isroutine(member) or is_property(member)}


def is_property(value):
    return isinstance(value, property | cached_property)


def signature(value):
    """As a user calls it: without self and annotations."""
    if is_property(value) or value in RETURNED or (inspect.isclass(value) and issubclass(value, Exception)):
        return inspect.Signature()
    parameters = inspect.signature(value).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"])
