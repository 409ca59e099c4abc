"""One file for each likelihood. Defining its class registers it."""

import pkgutil
from importlib import import_module

from gp_ppl.errors import unknown_name
from gp_ppl.likelihoods.base import FAMILIES, LikelihoodFamily

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

_ALIASES = {
    "gaussian": "normal",
    "censored": "censored_normal",
    "zip": "zero_inflated_poisson",
    "zinb": "zero_inflated_negative_binomial",
}


def named_likelihoods() -> list[str]:
    return [keyword for keyword, family in FAMILIES.items() if not family.takes_function]


def as_likelihood(likelihood: LikelihoodFamily | str) -> LikelihoodFamily:
    if isinstance(likelihood, LikelihoodFamily):
        return likelihood
    keywords = {_letters(keyword): keyword for keyword in named_likelihoods()} | _ALIASES
    if not isinstance(likelihood, str) or _letters(likelihood) not in keywords:
        raise unknown_name("likelihood", likelihood, named_likelihoods())
    return FAMILIES[keywords[_letters(likelihood)]]()


def _letters(name: str) -> str:
    """So that "log_normal", "log-normal" and "LogNormal" are one name."""
    return "".join(filter(str.isalnum, name.lower()))
