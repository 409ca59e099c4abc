"""Default priors that move a mean or a slope. Those are integrated out, so no hyperparameter's check sees them."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from gp_ppl.arrays import Floats
from gp_ppl.formula.predictor import FormulaFeatures
from gp_ppl.formula.variables import INTERCEPT
from gp_ppl.kernels.covariance import MEAN, leaf_names
from gp_ppl.kernels.factors import DotProduct
from gp_ppl.kernels.families.features import Linear
from gp_ppl.kernels.mean_terms import Coefficients
from gp_ppl.kernels.table import Term
from gp_ppl.posterior.description import figure
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.latent import LatentPosterior
from gp_ppl.solvers.base import Moments, weights_query

# A prior is at fault where the data alone set a weight apart from the prior's centre, and the prior then moves it far.
_SIGNIFICANCE = 0.05  # for all weights together
_LARGEST_SHIFT = 0.7  # in sds of the estimate from the data alone
# A posterior sd, as a share of the prior's. Cutting off half of a normal leaves 0.6, and 20 binary rows about 0.1.
_UNBOUNDED = 0.25
_UNINFORMED = 0.999  # a posterior variance, as a share of the prior's, from which the data's part cannot be told


def shrinkage_problems(draws: Draws) -> list[str]:
    """Return a sentence for each mean or slope that its default prior has moved by much of its sd."""
    if draws.run.kind != "nuts":
        return []
    return [problem for gp in draws.gps if gp.integrated for problem in _problems_of(draws, gp.integrated)]


def separation_problems(draws: Draws) -> list[str]:
    """Return a sentence for the coefficients of a formula that the data leave about as open as their default prior."""
    specification = draws.specification
    names = []
    for regression, prefix in zip(specification.regressions, specification.likelihood.prefixes, strict=False):
        effects = regression.fixed_effects
        if effects is None:
            continue
        for name, root in zip(effects.names, effects.root, strict=True):
            has_default = name != INTERCEPT.name and prefix + name not in specification.statement.named_priors
            if has_default and draws.variables.coefficients[prefix + name].std() > _UNBOUNDED * np.linalg.norm(root):
                names.append(prefix + name)
    if not names:
        return []
    return [
        f"The data do not bound {', '.join(names[:8])}, as where a level has only zeros or one class (separation), "
        "so the wide default prior sets the estimate. Merge levels, write the factor as (1 | g), or give a prior such "
        f'as priors={{"{names[0]}": gp.Prior("Normal", mu=0, sigma=2.5)}}.'
    ]


def _is_default(draws: Draws, term: Term) -> bool:
    """Return whether a term is a mean or a slope whose prior the user did not choose."""
    kernel = draws.specification.kernel
    leaf = dict(zip(leaf_names(kernel), kernel.leaves(), strict=True)).get(term.component)
    is_slope = isinstance(leaf, Linear) and leaf.amplitude is None and leaf.variance is None
    is_plain = len(term.factors) <= 1 and all(isinstance(factor, DotProduct) for factor in term.factors)
    has_wide_prior = any(isinstance(factor, FormulaFeatures) for factor in term.factors)
    return is_plain and not has_wide_prior and (is_slope or term.component == MEAN)


def _weights(gp: LatentPosterior, terms: list[int], draw: int) -> Moments:
    """Return the posterior of each weight of some terms at one draw, from one factorisation."""
    return gp.factorised(draw).marginals(weights_query(gp.regression.covariance, terms))


def _labels(gp: LatentPosterior, term: Term) -> list[str]:
    if not term.factors:
        return ["the constant mean"]
    (factor,) = term.factors
    if isinstance(factor, Coefficients):
        return [f"mean[{name}]" for name in factor.names] + [""] * (len(factor.rows) - len(factor.names))
    return [f"the slope of {gp.regression.inputs.names[factor.columns[0]]}"]


def _problems_of(draws: Draws, gp: LatentPosterior) -> Iterator[str]:
    terms = gp.regression.covariance.terms
    chosen = [t for t, term in enumerate(terms) if _is_default(draws, term)]
    # A constant adds to every point, so it needs a pass of its own.
    groups = [[t for t in chosen if not terms[t].factors], [t for t in chosen if terms[t].factors]]
    owners = [(terms[t], label) for group in groups for t in group for label in _labels(gp, terms[t])]
    if not owners:
        return
    draw = int(draws.subsets.cheap(1)[0])
    mean, variance = np.hstack([_weights(gp, group, draw) for group in groups if group])
    least_score = special.ndtri(1 - _SIGNIFICANCE / 2 / len(owners))
    for (term, label), shrunk, spread in zip(owners, mean, variance, strict=True):
        prior_variances: Floats = gp.thetas[:, term.amplitude] ** 2
        if not label or not 0 < spread < _UNINFORMED * prior_variances[draw]:
            continue
        # Dividing the normal prior out of the posterior leaves what the data alone say.
        data_variance = 1 / (1 / spread - 1 / prior_variances[draw])
        from_data = shrunk * data_variance / spread
        lost = float(np.mean(data_variance / (data_variance + prior_variances)))
        score = abs(from_data) / np.sqrt(data_variance)
        if score > least_score and lost * score > _LARGEST_SHIFT:
            size = (
                f", from about {figure(from_data, 2)} to {figure(from_data * (1 - lost), 2)}"
                if "slope" in label
                else ""
            )
            wide = figure(10 * abs(from_data), 1).replace(",", "")
            remedy = (
                f"Add a constant or linear term with a wide amplitude, such as {wide}."
                if term.component == MEAN
                else f"To estimate it freely, give its linear term a wide amplitude, such as {wide}."
            )
            yield f"The default prior moves {label} by {lost * score:.1f} sd{size}. {remedy}"
