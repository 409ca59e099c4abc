"""One file for each likelihood. Defining its class registers it."""

import pkgutil
from importlib import import_module

from gp_ppl.errors import unknown_name
from gp_ppl.likelihoods.base import FAMILIES, LikelihoodFamily

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


def named_likelihoods() -> list[str]:
    return [keyword for keyword, family in FAMILIES.items() if not family.takes_function]


def as_likelihood(likelihood: LikelihoodFamily | str) -> LikelihoodFamily:
    if isinstance(likelihood, LikelihoodFamily):
        return likelihood
    if not isinstance(likelihood, str) or likelihood.lower() not in named_likelihoods():
        raise unknown_name("likelihood", likelihood, named_likelihoods())
    return FAMILIES[likelihood.lower()]()
