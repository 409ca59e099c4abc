"""Leave-one-out cross-validation by Pareto-smoothed importance sampling."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from gp_ppl import compat
from gp_ppl.arrays import Floats, Ints, evenly_spaced, random_rows
from gp_ppl.policy import TOLERANCES
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.integrated_rows import integrated_terms
from gp_ppl.posterior.repair import repaired

MOST_ROWS = 200_000  # beyond this, a random sample of rows stands for all
_DRAWS = 1000  # are enough where the GP is integrated out, because the weights then vary little
_SAMPLED_DRAWS = 4000  # where the GP is sampled, and one row moves it much more
_FEWEST_DRAWS = 50  # however much each costs, so that the weights have a tail to fit
_FEWEST_SMOOTHED_DRAWS = 25  # a Pareto fit needs five draws in the tail, which is a fifth of them
_NOTABLE_WEIGHT = np.log(3)  # the log of the largest weight over the average, above which weights are smoothed
_EFFICIENCY_ROWS = 16  # rows share their chains, so a few give the efficiency of all
_MOST_TERMS = 5_000_000  # draws times rows, which bounds the time
_MOST_LISTED = 8  # rows in one warning


@dataclass(frozen=True)
class LeaveOneOut:
    """The leave-one-out terms of some or all rows, with their diagnostics."""

    rows: Ints  # of the training data
    labels: Ints  # their positions in what the user gave
    total_rows: int
    draws: int
    elpd: Floats
    fitted: Floats  # the same with nothing reweighted; the difference is the effective number of parameters
    pareto_k: Floats
    transform: Floats  # the probability integral transform of each y

    @property
    def good_k(self) -> float:
        """The largest Pareto k that so many draws can bear (Vehtari et al. 2024)."""
        return min(1 - 1 / np.log10(max(self.draws, 100)), TOLERANCES.pareto_k)

    @property
    def scale(self) -> float:
        """The factor from sums over the rows used to sums over all rows."""
        return self.total_rows / len(self.rows)

    @property
    def subsampling_se(self) -> float:
        return float(self.scale * np.sqrt(len(self.rows) * np.var(self.elpd) * (1 - 1 / self.scale)))

    def problems(self) -> list[str]:
        bad = np.flatnonzero(~(self.pareto_k <= self.good_k))
        if not len(bad):
            return []
        worst = bad[np.argsort(-self.pareto_k[bad])]
        listed = ", ".join(f"{self.labels[i]} (k = {self.pareto_k[i]:.2f})" for i in worst[:_MOST_LISTED])
        if len(bad) > _MOST_LISTED:
            listed += ", ..."
        return [
            f"The LOO estimate is unreliable for {len(bad)} observation(s) with Pareto k above {self.good_k:.2f}: "
            f"row {listed}. Check them for outliers, or refit with gp.KFold."
        ]

    def elpd_data(self) -> compat.ELPDData:
        """Return ArviZ's result. Totals are for all rows, with the error of sampling rows in their se.

        ArviZ adds up the pointwise terms again, so each stands for as many rows as it was sampled from.
        """
        pointwise, pareto_k = (
            xr.DataArray(v, {"row": self.labels}, "row") for v in (self.scale * self.elpd, self.pareto_k)
        )
        result = compat.elpd_data(
            pointwise,
            pareto_k,
            self.good_k,
            elpd=float(self.scale * self.elpd.sum()),
            se=float(self.scale * np.sqrt(len(self.rows) * np.var(self.elpd))),
            p=float(self.scale * (self.fitted - self.elpd).sum()),
            n_samples=self.draws,
            n_data_points=len(self.rows),
        )
        object.__setattr__(result, "subsampling_se", self.subsampling_se)
        return result


def relative_efficiency(terms: Floats) -> float:
    """Return effective draws over draws, for the likelihoods behind (rows, draws) log terms in chain order."""
    some = terms[evenly_spaced(len(terms), _EFFICIENCY_ROWS)]
    sizes = [compat.effective_draws(np.exp(row - row.max())[None]) for row in some]
    return float(np.clip(np.nan_to_num(np.mean(sizes) / terms.shape[1], nan=1.0), 1 / terms.shape[1], 1.0))


def smooth(log_densities: Floats) -> tuple[Floats, Floats]:
    """Return normalised log weights of the same (draws, rows) shape, and each row's Pareto k."""
    draws = len(log_densities)
    log_weights = -log_densities - logsumexp(-log_densities, axis=0)
    pareto_k = np.where(np.isnan(log_weights).any(axis=0), np.inf, 0.0)
    # Weights that barely vary have no tail to fit, and a fit to their rounding noise would give any k.
    varied = log_weights.max(axis=0) + np.log(draws) > _NOTABLE_WEIGHT
    if draws >= _FEWEST_SMOOTHED_DRAWS and varied.any():
        terms = np.ascontiguousarray(log_densities[:, varied].T)
        smoothed, pareto_k[varied] = compat.smoothed_log_weights(terms, relative_efficiency(terms))
        log_weights[:, varied] = smoothed.T
    return log_weights, pareto_k


def _scores(log_densities: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the log weights, and each row's elpd, log density without reweighting, and Pareto k."""
    log_weights, pareto_k = smooth(log_densities)
    fitted = logsumexp(log_densities, axis=0) - np.log(len(log_densities))
    return log_weights, logsumexp(log_weights + log_densities, axis=0), fitted, pareto_k


def from_terms(log_densities: Floats) -> LeaveOneOut:
    """Cross-validate from (draws, rows) log densities alone, which give no probability integral transforms."""
    rows = np.arange(log_densities.shape[1])
    return LeaveOneOut(rows, rows, len(rows), len(log_densities), *_scores(log_densities)[1:], np.empty(0))


def _integrated(draws: Draws, rows: Ints) -> dict[int, tuple[float, float]]:
    """Return a new elpd and Pareto k, by place in `rows`, for those whose integrated terms can be trusted."""
    terms = integrated_terms(draws, rows)
    places = np.flatnonzero(np.isfinite(terms).all(axis=0))
    if not len(places):
        return {}
    mended = from_terms(terms[:, places])
    triples = zip(places.tolist(), mended.elpd, mended.pareto_k, strict=True)
    return {place: (elpd, pareto_k) for place, elpd, pareto_k in triples if pareto_k <= mended.good_k}


def leave_one_out(draws: Draws, most_draws: int | None) -> LeaveOneOut:
    """Cross-validate a fit, and compute again the terms whose importance weights fail."""
    data = draws.specification.data
    rows = random_rows(len(data), MOST_ROWS)
    usual = max(draws.subsets.affordable(_DRAWS), _FEWEST_DRAWS) if draws.latent().integrated else _SAMPLED_DRAWS
    used = draws.subsets.cheap(most_draws or min(usual, _MOST_TERMS // len(rows)))
    elpd, fitted, pareto_k, transform = np.empty((4, len(rows)))
    for chunk, outcomes in draws.predictive.left_out(used, rows):
        y = data.y[rows[chunk]]
        terms = outcomes.log_densities(y)
        log_weights, elpd[chunk], fitted[chunk], pareto_k[chunk] = _scores(terms)
        transform[chunk] = np.sum(np.exp(log_weights) * outcomes.transforms(y), axis=0)
    total = draws.specification.regression().rows
    result = LeaveOneOut(rows, data.rows[rows], total, len(used), elpd, fitted, pareto_k, transform)
    bad = np.argsort(-pareto_k, kind="stable")[: np.sum(pareto_k > result.good_k)]
    if len(bad):
        for place, mended in (_integrated(draws, rows[bad]) or repaired(draws, rows[bad], result.good_k)).items():
            elpd[bad[place]], pareto_k[bad[place]] = mended
    return result
