"""Which way to a posterior suits a model."""

from functools import partial

from gp_ppl.errors import InputError
from gp_ppl.inference.additive.inference import AdditiveInference
from gp_ppl.inference.additive.state import can_sample
from gp_ppl.inference.base import Inference
from gp_ppl.inference.conjugate import ConjugateInference
from gp_ppl.inference.ep.inference import PropagatedInference
from gp_ppl.inference.joint.fixed_sites import can_fix_sites
from gp_ppl.inference.latent import LatentInference, WeightedInference, latent_obstacle
from gp_ppl.inference.outputs import OutputsInference, methods_for_outputs
from gp_ppl.inference.svgp import ConjugateStochasticInference, StochasticInference
from gp_ppl.model.propagation import is_separable
from gp_ppl.model.regression import Regression
from gp_ppl.model.specification import Specification
from gp_ppl.planning.methods.additive import Additive
from gp_ppl.planning.methods.auto import candidates
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.methods.basis_solvers import is_markov
from gp_ppl.planning.methods.sparse import SVGP
from gp_ppl.planning.methods.statespace import StateSpace
from gp_ppl.posterior.plausibility import require_consistent
from gp_ppl.priors.hyperparameter import is_symbolic
from gp_ppl.refusals import Feature, refusal_of, refuse


def inference_for(specification: Specification, method: Method | None) -> Inference:
    """Return the way to a model's posterior. `method` is None for "auto"."""
    if any(is_symbolic(s) for group in specification.hyperparameters for p in group.all for s in p.settings):
        raise InputError(
            "A hyperparameter is a PyMC expression. Use gp.Prior, or gp.marginal_likelihood in your model."
        )
    is_additive = isinstance(method, Additive) or (method is None and specification.predictors)
    if is_additive and can_sample(specification):
        return AdditiveInference(specification, method, partial(_general, specification, method))
    return _general(specification, method)


def _general(specification: Specification, method: Method | None) -> Inference:
    """Return the inference that takes any kernel. Only here does the kind of likelihood choose a class."""
    return _conjugate(specification, method) if specification.conjugate else _non_conjugate(specification, method)


def _candidates(specification: Specification, method: Method | None) -> list[list[Method]] | None:
    """Return the methods that may serve each GP, or None if that is left to SVGP."""
    if method is None:
        options = list(map(candidates, specification.regressions))
        return options if all(options) else None
    if not method.sums_rows:
        specification.data.require_allowed(Feature.IN_MEMORY_METHOD, method=method.keyword)
    for regression in specification.regressions:
        if obstacle := method.obstacle(regression):
            raise InputError(obstacle)
    return None if isinstance(method, SVGP) else [[method] for _ in specification.regressions]


def _conjugate(specification: Specification, method: Method | None) -> Inference:
    require_consistent(specification)
    if methods := methods_for_outputs(specification.regression(), method):
        return OutputsInference(specification, method, [methods])
    options = _candidates(specification, method)
    if options is None:
        return _stochastic(ConjugateStochasticInference, specification, method)
    return ConjugateInference(specification, method, options)


def _non_conjugate(specification: Specification, method: Method | None) -> Inference:
    options = _candidates(specification, method)
    if options is None:
        return _stochastic(StochasticInference, specification, method)
    if is_separable(specification):
        return PropagatedInference(specification, method, list(map(_for_sites, specification.regressions, options)))
    if method is None and latent_obstacle(specification, method):
        return _stochastic(StochasticInference, specification, method)
    if method is not None and method.is_exact and not method.takes_latent and can_fix_sites(specification):
        return WeightedInference(specification, method, options)
    return LatentInference.for_methods(specification, method)


def _for_sites(regression: Regression, methods: list[Method]) -> list[Method]:
    """Return the `methods` for EP. Each sweep passes over the rows, so no basis beats an exact Kalman filter."""
    return [StateSpace()] if len(methods) > 1 and is_markov(regression) else methods


def _stochastic(kind: type[StochasticInference], specification: Specification, method: Method | None) -> Inference:
    features = specification.statement.features(specification.data) | {Feature.SVGP}
    refusal = refusal_of(features)
    if method is None and refusal is not None and refusal.first is Feature.SVGP:
        cause = refusal.second.value
        raise InputError(f"No method can fit {cause} at this size with this likelihood. Use fewer rows.")
    refuse(features, likelihood=specification.likelihood.keyword)
    return kind(specification, method, [[method or SVGP()]] * len(specification.regressions))
