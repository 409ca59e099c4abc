"""Which way to a posterior suits a model."""

from collections.abc import Sequence

from gp_ppl.errors import InputError
from gp_ppl.inference.base import Inference
from gp_ppl.inference.conjugate import ConjugateInference
from gp_ppl.inference.latent import LatentInference
from gp_ppl.inference.svgp import StochasticInference
from gp_ppl.model.specification import Specification
from gp_ppl.planning.methods.auto import candidates
from gp_ppl.planning.methods.base import Method
from gp_ppl.planning.methods.sparse import SVGP
from gp_ppl.priors.hyperparameter import is_symbolic


def inference_for(specification: Specification, method: Method | None) -> Inference:
    """`method` is None for "auto"."""
    if any(is_symbolic(s) for group in specification.hyperparameters for p in group.all for s in p.settings):
        raise InputError(
            "A hyperparameter is a PyMC expression. Use gp.Prior, or gp.marginal_likelihood in your model."
        )
    options = _candidates(specification, method)
    for regression, methods in zip(specification.regressions, options, strict=True):
        if obstacle := methods[0].obstacle(regression):
            raise InputError(obstacle)
    if isinstance(options[0][0], SVGP):
        if specification.regressions[0].adjustment is not None:
            raise InputError('SVGP takes neither noise_by nor a mean with parameters. Use method="vfe" or "hsgp".')
        if specification.data.total_rows:
            raise InputError(
                'Data on disk take method="hsgp", or "vfe" with optimize. For SVGP, load them into memory.'
            )
        return StochasticInference(specification, method, options)
    return (ConjugateInference if specification.conjugate else LatentInference)(specification, method, options)


def _candidates(specification: Specification, method: Method | None) -> Sequence[Sequence[Method]]:
    latent = not specification.conjugate
    if method is not None:
        if latent and not (method.takes_latent or isinstance(method, SVGP)):
            raise InputError(
                f"The {method.keyword} method needs normal noise. For a {specification.likelihood.keyword} "
                'likelihood use method="auto", "exact", "hsgp" or "svgp".'
            )
        return [[method]] * len(specification.regressions)
    options = [[m for m in candidates(r) if m.takes_latent or not latent] for r in specification.regressions]
    return options if all(options) else [[SVGP()]] * len(options)
