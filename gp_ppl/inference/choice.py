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
from gp_ppl.inference.svgp import StochasticInference
from gp_ppl.model.propagation import is_separable
from gp_ppl.model.refusals import Feature, refusal_of, refuse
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


def inference_for(specification: Specification, method: Method | None) -> Inference:
    """`method` is None for "auto"."""
    if any(is_symbolic(s) for group in specification.hyperparameters for p in group.all for s in p.settings):
        raise InputError(
            "A hyperparameter is a PyMC expression. Use gp.Prior, or gp.marginal_likelihood in your model."
        )
    require_consistent(specification)
    is_additive = isinstance(method, Additive) or (method is None and specification.predictors)
    if is_additive and can_sample(specification):
        return AdditiveInference(specification, method, partial(_general, specification, method))
    return _general(specification, method)


def _general(specification: Specification, method: Method | None) -> Inference:
    regressions = specification.regressions
    if specification.conjugate and (methods := methods_for_outputs(regressions[0], method)):
        return OutputsInference(specification, method, [methods])
    for regression in regressions if method else []:
        if method and (obstacle := method.obstacle(regression)):
            raise InputError(obstacle)
    options = [[method] if method else candidates(regression) for regression in regressions]
    if isinstance(method, SVGP) or not all(options):
        return _stochastic(specification, method)
    if specification.conjugate:
        return ConjugateInference(specification, method, options)
    if is_separable(specification):
        return PropagatedInference(
            specification, method, [_for_sites(r, m) for r, m in zip(regressions, options, strict=True)]
        )
    if method is None and latent_obstacle(specification, method):
        return _stochastic(specification, method)
    if method is not None and method.is_exact and not method.takes_latent and can_fix_sites(specification):
        return WeightedInference(specification, method, options)
    return LatentInference.for_methods(specification, method)


def _for_sites(regression: Regression, methods: list[Method]) -> list[Method]:
    """Each sweep passes over the rows again, so a basis saves nothing where a Kalman filter is exact."""
    return [StateSpace()] if len(methods) > 1 and is_markov(regression) else methods


def _stochastic(specification: Specification, method: Method | None) -> Inference:
    features = specification.statement.features(specification.data) | {Feature.SVGP}
    refusal = refusal_of(features)
    if method is None and refusal is not None and refusal.first is Feature.SVGP:
        cause = refusal.second.value
        raise InputError(f"No method can fit {cause} at this size with this likelihood. Use fewer rows.")
    refuse(features, specification.likelihood.keyword)
    return StochasticInference(specification, method, [[method or SVGP()]] * len(specification.regressions))
