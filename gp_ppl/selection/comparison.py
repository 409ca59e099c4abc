"""Several fits of the same data, ranked."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gp_ppl import outputs
from gp_ppl.api.fit import Fit, posterior_of
from gp_ppl.api.model import inference_of
from gp_ppl.errors import InputError, probability, unknown_name, warn
from gp_ppl.model.specification import Specification
from gp_ppl.posterior.conditional import point_chunks
from gp_ppl.posterior.mixtures import WeightedMixture
from gp_ppl.posterior.prediction import summary_table
from gp_ppl.selection import ranking
from gp_ppl.selection.ranking import Terms

_LEAST_WEIGHT = 1e-3
Prior = Mapping[str, float] | Sequence[float] | None


def require_comparable(specifications: Sequence[Specification]) -> None:
    first = specifications[0]
    for other in specifications[1:]:
        if not (np.array_equal(first.data.y, other.data.y) and np.array_equal(first.data.rows, other.data.rows)):
            raise InputError("The models were fitted to different rows or values of y. Compare them on the same data.")
        if first.likelihood.discrete != other.likelihood.discrete:
            raise InputError(
                f"A {first.likelihood.keyword} and a {other.likelihood.keyword} likelihood cannot be compared: "
                "one gives probabilities and the other densities. Compare counts only with counts."
            )


def checked_prior(prior: Prior, names: list[str]) -> dict[str, float] | None:
    if prior is None:
        return None
    if isinstance(prior, Mapping) and set(prior) != set(names):
        raise InputError(f"prior needs a weight for each of {names}, and no other.")
    weights = np.array([prior[name] for name in names] if isinstance(prior, Mapping) else prior, dtype=float)
    if weights.shape != (len(names),) or not (np.isfinite(weights).all() and weights.min() >= 0 < weights.max()):
        raise InputError(f"prior needs {len(names)} weights, none negative and not all zero.")
    return dict(zip(names, weights.tolist(), strict=True))


class Comparison:
    """From `gp.compare` or `gp.search`, or from fits by name that you made yourself.

    `table` has a row for each model, best first. `elpd_diff` is how far a model is behind by LOO. Models that
    failed their checks (`ok`) get no stacking `weight` and no `probability`.
    """

    def __init__(self, fits: Mapping[str, Fit], *, rank_by: str = "loo", prior: Prior = None) -> None:
        if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
            raise InputError("A Comparison takes a dict of fits by name, with at least one.")
        if rank_by not in ("loo", "evidence"):
            raise unknown_name("rank_by", rank_by, ["loo", "evidence"])
        self._rank(fits, Terms(rank_by, checked_prior(prior, list(fits))))

    @classmethod
    def _of(cls, fits: Mapping[str, Fit], terms: Terms) -> "Comparison":
        comparison = cls.__new__(cls)
        comparison._rank(fits, terms)
        return comparison

    def _rank(self, fits: Mapping[str, Fit], terms: Terms) -> None:
        posteriors = {name: posterior_of(fit) for name, fit in fits.items()}
        require_comparable([posterior.specification for posterior in posteriors.values()])
        lacking = [name for name, fit in posteriors.items() if ranking.evidence_of(fit) is None]
        if terms.rank_by == "evidence" and lacking:
            warn(f"{lacking[0]!r} has no sound estimate of the evidence, so the models are ranked by LOO.")
            terms.rank_by = "loo"
        self._terms = terms
        self.table = ranking.make_table(posteriors, terms)
        self.fits = {name: fits[name] for name in self.table.index if name in fits}
        self._posteriors = {name: posteriors[name] for name in self.fits}

    @property
    def errors(self) -> dict[str, str]:
        """Why each model that could not be fitted failed."""
        return dict(self._terms.errors)

    @property
    def incomplete(self) -> bool:
        """Whether it was interrupted."""
        return self._terms.incomplete

    @property
    def screening(self) -> pd.DataFrame | None:
        """From `gp.search`: every kernel that it tried, with its Laplace evidence."""
        return self._terms.screening

    @property
    def verdict(self) -> str:
        return " ".join(ranking.verdict(self.table, self._posteriors, self._terms))

    @property
    def cautions(self) -> list[str]:
        """What limits the figures in the table."""
        return ranking.cautions(self._posteriors, self._terms)

    @property
    def _best_name(self) -> str:
        return str(self.table["ok"].idxmax())

    @property
    def best(self) -> Fit:
        """The highest ranked fit that passed its checks."""
        if not self.table["ok"].any():
            warn("No model passed its checks. This one ranks first, but see its diagnose().")
        return self.fits[self._best_name]

    def predict(
        self,
        X_new: Any,
        noise: bool = False,
        prob: float = 0.95,
        *,
        weights: str = "stacking",
        scale: str = "latent",
        median: bool = False,
        **per_row: Any,
    ) -> pd.DataFrame:
        """`Fit.predict`, averaged over the models by their "stacking" weights or their "evidence"."""
        columns = {"stacking": "weight", "evidence": "probability"}
        if weights not in columns:
            raise unknown_name("weights", weights, columns)
        shares, prob = self.table[columns[weights]], probability("prob", prob)
        shares = shares[shares > _LEAST_WEIGHT]
        if shares.empty:
            raise InputError('These models have no evidence to average by. Use weights="stacking".')
        fits = [self._posteriors[name] for name in shares.index]
        requests = [fit.request(X_new, noise, scale, per_row) for fit in fits]
        if scale == "latent" and not noise and len({fit.link("response") for fit in fits}) > 1:
            raise InputError(
                'The models have different links, so their latent functions do not average. Use scale="response".'
            )
        if not self.table["ok"].any():
            warn("No model passed its checks, so this averages models that failed them.")
        discrete = noise and fits[0].specification.likelihood.discrete
        used = [fit.draws.thinned(None) for fit in fits]

        def averaged(chunk: slice) -> WeightedMixture:
            parts = [fit.mixture(r.within(chunk), draws) for fit, r, draws in zip(fits, requests, used, strict=True)]
            return WeightedMixture(parts, shares.to_numpy(), discrete)

        chunks = point_chunks(requests[0].x, sum(map(len, used)) + 100)
        return summary_table((averaged(chunk) for chunk, _ in chunks), requests[0].labels, prob, median)

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.2f}'.format)}\n\n" + "\n".join([self.verdict, *self.cautions])

    def _view(self) -> Any:
        from gp_ppl.report.pages import Ranking

        sentences = ranking.verdict(self.table, self._posteriors, self._terms)
        return Ranking(self.table, self._posteriors, sentences, self.cautions, self._terms.rank_by, self.screening)

    def _repr_html_(self) -> str:
        from gp_ppl.report.pages import comparison_card

        return comparison_card(self._view())

    def plot(self, ax: Any = None) -> Any:
        """How far each model is behind the best, with its uncertainty, as a Matplotlib figure."""
        from gp_ppl.report.summaries import ranking_table

        return ranking_table(self.table, self._terms.rank_by, ax)

    def report(self, path: outputs.PathLike, title: str | None = None) -> None:
        """Write one HTML file that needs no network."""
        from gp_ppl.report.pages import write_comparison_report

        write_comparison_report(self._view(), path, title)

    def to_csv(self, path: outputs.PathLike) -> None:
        outputs.write_csv(self.table, path)

    def to_json(self, path: outputs.PathLike) -> None:
        outputs.write_json(self.table, path)

    def save(self, path: outputs.PathLike) -> None:
        """Write one netCDF file, for `gp.load`."""
        from gp_ppl.storage.files import save_comparison

        fits = [(posterior_of(fit).draws, inference_of(fit.model).method) for fit in self.fits.values()]
        save_comparison(fits, {"names": list(self.fits)} | self._terms.record(), path)
