"""Fits that converge, and yet are not of the model that the user meant."""

import numpy as np

from gp_ppl.arrays import random_rows
from gp_ppl.errors import InputError
from gp_ppl.kernels.table import JITTER, jitter
from gp_ppl.model.specification import Specification
from gp_ppl.posterior.description import figure
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.relevance import idle_lengthscales
from gp_ppl.priors.defaults import InputScale
from gp_ppl.priors.joint import tail_mass

_FAR_OUTSIDE = 1e-4  # of the prior's mass, beyond the posterior's median
_VISIBLE = 1e-3  # a misfit, as a share of y's sd
_ROWS = 2000


def require_consistent(specification: Specification) -> None:
    """Raise an error if normal noise is fixed at zero, and rows that the model cannot tell apart disagree."""
    regression = specification.regression()
    observations = regression.observations
    covariance = regression.covariance
    depends_on_theta = regression.mean_term is not None or regression.has_level_noise
    if depends_on_theta or covariance.hyperparameters.fixed_theta()[-1] != 0:
        return
    exact = np.flatnonzero(observations.known_variance == 0)
    read = sorted({r for f in covariance.factors for r in f.rows})
    if not len(exact) or not read:
        return
    _, first, places = np.unique(observations.design[read][:, exact], axis=1, return_index=True, return_inverse=True)
    twins = exact[first[places.ravel()]]
    differing = np.flatnonzero(
        np.abs(observations.y[exact] - observations.y[twins]) > np.sqrt(JITTER) * np.std(observations.y)
    )
    if len(differing):
        pair = [twins[differing[0]], exact[differing[0]]]
        data = specification.data
        more = f" (and {len(differing) - 1:,} more)" if len(differing) > 1 else ""
        raise InputError(
            f"Rows {data.rows[pair[0]]} and {data.rows[pair[1]]}{more} have the same inputs but different y "
            f"({data.y[pair[0]]:g} and {data.y[pair[1]]:g}), which noise=0 rules out. Allow noise, or average them."
        )


def implausibilities(draws: Draws) -> list[str]:
    return [*_jitter_as_noise(draws), *(_outside_priors(draws) if draws.run.kind in ("nuts", "map") else [])]


def _jitter_as_noise(draws: Draws) -> list[str]:
    regression = draws.specification.regression()
    theta = np.median(draws.flat(0), axis=0)
    observations = regression.observations
    floor = jitter(regression.covariance.table, theta)
    visible = _VISIBLE * np.std(observations.y)
    rows = random_rows(len(observations), _ROWS)
    quiet = rows[theta[-1] ** 2 + observations.known_variance[rows] < floor]
    if draws.marginal_solver is None or not len(quiet) or not visible:
        return []
    try:
        mean, variance = draws.marginal_solver.factorise(theta).leave_one_out(quiet)
    except InputError:
        return []
    misfit = floor * np.abs(observations.y[quiet] - mean) / variance
    if misfit.max() <= visible:
        return []
    return [
        f"The jitter that keeps the covariance invertible is acting as noise: the fit misses row "
        f"{draws.specification.data.rows[quiet[misfit.argmax()]]} by {figure(misfit.max(), 2)}, more than the noise "
        "allows. The data are too rough for this kernel without noise. Allow more noise, or use a rougher kernel."
    ]


def _outside_priors(draws: Draws) -> list[str]:
    problems = []
    shown = draws.variables.scalars()
    for group, prior in enumerate(draws.specification.priors):
        medians = np.median(draws.flat(group), axis=0)[prior.slots]
        for name, role, element, median, power in zip(
            prior.names, prior.roles, prior.priors, medians, prior.powers, strict=True
        ):
            below, above = tail_mass(*element, median**power)
            # A log-normal's lower tail is gentle on purpose, so that precise data can go far down it.
            gentle = role == "noise" and element[0].distribution == "LogNormal"
            if name not in shown or not (above < _FAR_OUTSIDE or (below < _FAR_OUTSIDE and not gentle)):
                continue
            is_above = above < below
            if role == "lengthscale" and is_above and name in idle_lengthscales(draws):
                continue
            if role == "lengthscale" and not is_above and median < _spacing(draws, group, name):
                problems.append(_collapse(draws, name, median))
                continue
            problems.append(
                f"The posterior of {name}, around {figure(median)}, lies far {'above' if is_above else 'below'} "
                "its prior, so the two conflict and the result is a compromise. Check the data and the units, "
                "or give a prior that reaches there."
            )
    return problems


def _spacing(draws: Draws, group: int, name: str) -> float:
    """Return the usual distance between neighbouring rows, along the inputs of a lengthscale."""
    parameter = next(p for p in draws.specification.hyperparameters[group].all if name in p.element_names)
    x = draws.specification.data.x[list(parameter.columns)]
    if not len(x) or not np.ptp(x, axis=1).all():
        return 0.0
    return InputScale.of(name, x[parameter.element_names.index(name)]).resolution(len(x))


def _collapse(draws: Draws, name: str, median: float) -> str:
    likelihood = draws.specification.likelihood
    remedy = (
        "Drop the term, or let the noise be larger: free it, or check y_error."
        if likelihood.takes_noise
        else likelihood.remedy(too_narrow=True)
    )
    return (
        f"The posterior of {name}, around {figure(median)}, is shorter than the gaps between the rows, so its term "
        f"acts as noise and has no shape to interpret. {remedy}"
    )
