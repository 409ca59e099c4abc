"""The likelihoods, by name."""

from typing import Any

from gp_ppl.errors import unknown_name
from gp_ppl.likelihoods.base import Likelihood
from gp_ppl.likelihoods.continuous import Heteroscedastic, Normal, StudentT
from gp_ppl.likelihoods.counts import Bernoulli, Binomial, NegativeBinomial, Poisson

LIKELIHOODS: dict[str, Any] = {
    family.keyword: family
    for family in (Normal, StudentT, Heteroscedastic, Poisson, NegativeBinomial, Bernoulli, Binomial)
}


def as_likelihood(likelihood: Likelihood | str) -> Likelihood:
    if isinstance(likelihood, Likelihood):
        return likelihood
    if not isinstance(likelihood, str) or likelihood.lower() not in LIKELIHOODS:
        raise unknown_name("likelihood", likelihood, LIKELIHOODS)
    made: Likelihood = LIKELIHOODS[likelihood.lower()]()
    return made
