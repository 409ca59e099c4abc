"""One file for each likelihood. Defining its class registers it."""

import pkgutil
from importlib import import_module

from gp_ppl.errors import InputError, unknown_name
from gp_ppl.likelihoods.base import FAMILIES, LikelihoodFamily

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

# The first release left these keywords free. A user's class may hold one, and then it takes the name.
_ONCE_FREE = (
    "beta_binomial", "hurdle_gamma", "hurdle_lognormal", "hurdle_negative_binomial", "hurdle_poisson", "loglogistic",
    "sinh_arcsinh", "tweedie", "weibull",
)  # fmt: skip
_BUILT_IN = {keyword: FAMILIES[keyword] for keyword in _ONCE_FREE}
_ALIASES = {
    "gaussian": "normal",
    "censored": "censored_normal",
    "zip": "zero_inflated_poisson",
    "zinb": "zero_inflated_negative_binomial",
}


def named_likelihoods() -> list[str]:
    return [keyword for keyword, family in FAMILIES.items() if not family.takes_function]


def needs_marking(likelihood: LikelihoodFamily) -> bool:
    """Return whether a saved file must say that this family is ours, since its keyword could be a user's."""
    return type(likelihood.plain) is _BUILT_IN.get(likelihood.keyword)


def saved_family(keyword: str, is_marked: bool) -> type[LikelihoodFamily]:
    """Return the class that a saved file means by a keyword."""
    if is_marked:
        return _BUILT_IN[keyword]
    if FAMILIES[keyword] is _BUILT_IN.get(keyword):
        raise InputError(f"This fit used a {keyword} likelihood of your own. Import its class before loading the file.")
    return FAMILIES[keyword]


def as_likelihood(likelihood: LikelihoodFamily | str) -> LikelihoodFamily:
    if isinstance(likelihood, LikelihoodFamily):
        return likelihood
    if isinstance(likelihood, str) and likelihood in named_likelihoods():
        return FAMILIES[likelihood]()
    keywords = {_letters(keyword): keyword for keyword in named_likelihoods()} | _ALIASES
    if not isinstance(likelihood, str) or _letters(likelihood) not in keywords:
        raise unknown_name("likelihood", likelihood, named_likelihoods())
    return FAMILIES[keywords[_letters(likelihood)]]()


def _letters(name: str) -> str:
    """So that "log_normal", "log-normal" and "LogNormal" are one name."""
    return "".join(filter(str.isalnum, name.lower()))
