"""Cross-validation from one posterior, refitting only where that fails (Bürkner, Gabry and Vehtari 2020).

Given θ, the GP is conditioned on the training rows exactly. Only the draws of θ saw the held-out rows, and the weights
p(training rows | θ) / p(all rows | θ) take that back.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from gp_ppl.arrays import Floats, Ints, Mask, evenly_spaced, take_columns
from gp_ppl.inference.validation import CrossValidation, FoldScores, gathered, refit
from gp_ppl.inputs.folds import Folds, LeaveFutureOut
from gp_ppl.model.specification import Specification
from gp_ppl.native.threads import parallel_map, single_blas_thread
from gp_ppl.planning.methods.base import Method
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.importance_weights import Weights
from gp_ppl.posterior.latent import point_chunks
from gp_ppl.posterior.loo import smooth
from gp_ppl.progress import stage

_WEIGHED_DRAWS = 400  # enough to estimate Pareto k
_PREDICTING_DRAWS = 80  # resampled by those weights; a prediction costs several times a weight
_SHOWN_DRAWS = 12  # for the intervals that a plot shows
_LEAST_EFFECTIVE_DRAWS = 20


class _Source(NamedTuple):
    """A posterior to reweight."""

    draws: Draws
    rows: Mask  # that it saw
    used: Ints
    log_likelihoods: Floats | None  # of those rows at the draws used, or None if it cannot be reweighted


def _log_likelihoods(draws: Draws, used: Ints) -> Floats:
    gp = draws.latent()
    return np.array(parallel_map(lambda draw: gp.factorised(draw).log_likelihood, used))


def _source(draws: Draws, rows: Mask) -> _Source:
    used = evenly_spaced(len(draws), _WEIGHED_DRAWS)
    usable = draws.marginal_solver is not None and not draws.run.is_point_estimate
    return _Source(draws, rows, used, _log_likelihoods(draws, used) if usable else None)


def _reweighted(source: _Source, train: Mask) -> tuple[Draws, Ints] | None:
    """Return the GP given the training rows alone, and draws of θ that stand for its posterior, if any can."""
    if source.log_likelihoods is None or (train & ~source.rows).any():
        return None
    draws = _given(source.draws, train[source.rows])
    held_out = source.log_likelihoods - _log_likelihoods(draws, source.used)
    if not np.isfinite(held_out).all():
        return None
    log_weights, pareto_k = smooth(held_out[:, None])[:2]
    weights = Weights(log_weights[:, 0])
    if not pareto_k[0] <= TOLERANCES.pareto_k or weights.effective < min(_LEAST_EFFECTIVE_DRAWS, len(weights) / 2):
        return None
    return draws, source.used[weights.resample(min(_PREDICTING_DRAWS, len(weights)))]


def _predictions(specification: Specification, draws: Draws, used: Ints, test: Mask, shown: bool) -> dict[str, Floats]:
    data = specification.data
    distinct, repeats = np.unique(used, return_counts=True)
    y = data.y[test]
    per_row = specification.observation.per_row[test]
    parts = []
    few = used if draws.latent().is_sampled else used[evenly_spaced(len(used), _SHOWN_DRAWS)]
    for chunk, points in point_chunks(take_columns(data.x, test), max(len(used), 100)):
        densities = draws.predictive.outcomes(points, per_row[chunk], distinct).log_densities(y[chunk])
        part = {"log_density": logsumexp(densities, axis=0, b=repeats[:, None] / len(used))}
        if shown:
            forecast = draws.predictive.outcomes(points, per_row[chunk], few)
            part |= {name: forecast.quantile(p) for name, p in (("median", 0.5), ("lower", 0.025), ("upper", 0.975))}
        parts.append(part)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def validate_by_reweighting(
    fitted: Draws, method: Method | None, folds: Folds, seed: int, progress: bool
) -> CrossValidation:
    """Score each fold. Forecasts go back from the latest, so that each refit serves the earlier ones in turn."""
    specification = fitted.specification
    scores: dict[int, FoldScores] = {}
    splits = folds.splits(specification.data)
    nested = isinstance(folds, LeaveFutureOut)
    with stage("Cross-validating", progress, len(splits)) as report, single_blas_thread():
        source = _source(fitted, np.ones(len(specification.data), dtype=bool))
        for fold, (train, test) in reversed(list(enumerate(splits))):
            predicting = _reweighted(source, train)
            refitted = predicting is None
            problems: list[str] = []
            if predicting is None:
                draws, problems = refit(specification, method, train, seed)
                if nested and fold:
                    source = _source(draws, train)
                is_costly = not (draws.latent().is_sampled or draws.anchors)
                predicting = draws, draws.subsets.representative(_PREDICTING_DRAWS if is_costly else None)
            columns = _predictions(specification, *predicting, test, nested)
            scores[fold] = FoldScores(columns | {"refitted": np.full(test.sum(), refitted)}, problems)
            report(len(scores), f"{len(scores)} of {len(splits)} folds")
    return gathered(folds, specification.data, [test for _, test in splits], scores)


def _given(draws: Draws, rows: Mask) -> Draws:
    solver = draws.solvers[0]
    return replace(draws, solvers=[solver.on(solver.observations.subset(rows))], weights=[])
