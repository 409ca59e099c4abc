"""Several fits of the same data, ranked."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gp_ppl import outputs
from gp_ppl.api.fit import Fit, posterior_of
from gp_ppl.api.model import inference_of
from gp_ppl.arrays import Table
from gp_ppl.errors import InputError, probability, unknown_name, warn
from gp_ppl.inference.validation import CrossValidation
from gp_ppl.inputs.folds import Folds
from gp_ppl.kernels.base import ColumnChoice
from gp_ppl.likelihoods.base import Support
from gp_ppl.model.specification import Specification
from gp_ppl.posterior.latent import point_chunks
from gp_ppl.posterior.mixtures import WeightedMixture
from gp_ppl.posterior.outlook import collapses
from gp_ppl.posterior.prediction import summary_table
from gp_ppl.posterior.requests import Request
from gp_ppl.selection import ranking
from gp_ppl.selection.question import Horizon, default_horizon, in_words, question_of
from gp_ppl.selection.ranking import Terms
from gp_ppl.selection.scoring import answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from gp_ppl.report.pages import Ranking
    from gp_ppl.report.sections import Section

_LEAST_WEIGHT = 1e-3
_SHOWN_BY_FOLDS = ["elpd_cv", "cv_diff", "cv_dse", "weight", "elpd_loo", "log_evidence", "ok"]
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
        y = first.data.y
        differing = y[first.likelihood.support.is_probability(y) != other.likelihood.support.is_probability(y)]
        if len(differing):
            raise InputError(
                f"A {first.likelihood.keyword} and a {other.likelihood.keyword} likelihood cannot be compared: at "
                f"y = {differing[0]:g} one gives a probability and the other a density. Compare only models that all "
                "have that point mass."
            )


def checked_prior(prior: Prior, names: list[str]) -> dict[str, float] | None:
    if prior is None:
        return None
    if isinstance(prior, pd.Series) and not isinstance(prior.index, pd.RangeIndex):
        prior = prior.to_dict()
    if isinstance(prior, Mapping):
        prior = {name if name in names else str(name): weight for name, weight in prior.items()}
    if isinstance(prior, Mapping) and set(prior) != set(names):
        raise InputError(f"prior needs a weight for each of {names}, and no other.")
    weights = np.array([prior[name] for name in names] if isinstance(prior, Mapping) else prior, dtype=float)
    if weights.shape != (len(names),) or not (np.isfinite(weights).all() and weights.min() >= 0 < weights.max()):
        raise InputError(f"prior needs {len(names)} weights, none negative and not all zero.")
    return dict(zip(names, weights.tolist(), strict=True))


def _for_the_same(requests: list[Request], scale: str) -> list[Request]:
    """Return requests that ask the same of each model. Bernoulli's gives the later class, and others give both."""
    if all(request.labels.equals(requests[0].labels) for request in requests):
        return requests
    if scale != "response":
        raise InputError('The models have different latent functions, which do not average. Use scale="response".')
    shortest = min((request.labels for request in requests), key=len)
    last_class = slice(-len(shortest), None)
    return [request.within(last_class)._replace(labels=shortest) for request in requests]


class Comparison:
    """Models of the same data, ranked. `gp.compare` and `gp.search` make one, or you can give your own fits.

    Parameters
    ----------
    fits : dict of Fit
        By name.
    rank_by : {"loo", "auto", "evidence"}, KFold or LeaveFutureOut
        As in `gp.compare`.
    horizon : number or duration, optional
        Ranks by forecasts up to this far ahead.
    prior : dict or list of float, optional
        The weight of each model before the data, for `probability`.

    Attributes
    ----------
    table : DataFrame
        A row for each model, best first. Models that failed their checks (`ok`) get no stacking `weight` and no
        `probability`. A score that would be wrong for a model is left empty.
    fits : dict of Fit
        In the same order.
    """

    def __init__(
        self,
        fits: Mapping[str, Fit],
        *,
        rank_by: str | Folds = "loo",
        horizon: Horizon = None,
        prior: Prior = None,
    ) -> None:
        if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
            raise InputError("A Comparison takes a dict of fits by name, with at least one.")
        names = [name if isinstance(name, int) else str(name) for name in fits]
        if len(set(map(str, names))) < len(names):
            raise InputError("Two fits have names that read the same. Rename one.")
        fits = dict(zip(names, fits.values(), strict=True))  # type: ignore[arg-type]
        if rank_by == "likelihood":
            raise unknown_name("rank_by", rank_by, ["loo", "auto", "evidence"])
        require_comparable([posterior_of(fit).specification for fit in fits.values()])
        rank_by = "auto" if rank_by == "loo" and horizon is not None else rank_by
        question = question_of(rank_by, horizon, posterior_of(next(iter(fits.values()))).data)
        terms = Terms(prior=checked_prior(prior, list(fits)))
        answer(question, fits, terms, None, progress=False)
        self._rank(fits, terms)

    def _rank(self, fits: Mapping[str, Fit], terms: Terms) -> None:
        posteriors = {name: posterior_of(fit) for name, fit in fits.items()}
        require_comparable([posterior.specification for posterior in posteriors.values()])
        self._terms = terms
        self.table = ranking.make_table(posteriors, terms)
        self.fits = {name: fits[name] for name in self.table.index if name in fits}
        self._posteriors = {name: posteriors[name] for name in self.fits}
        self._best_name = next(iter(ranking.recommendable(self.table, terms) or self.fits))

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
    def validations(self) -> dict[str, CrossValidation]:
        """Where folds or forecasts rank the models: how each predicted each held-out row."""
        return dict(self._terms.validations)

    @property
    def verdict(self) -> str:
        """The question that the ranking answers, the answer, and how sure that is."""
        return " ".join(ranking.verdict(self.table, self._posteriors, self._terms))

    @property
    def cautions(self) -> list[str]:
        """What limits the figures in the table, or the recommended model's forecast."""
        return [*self._collapse, *ranking.cautions(self._posteriors, self._terms)]

    @cached_property
    def _horizon(self) -> float | None:
        """How far ahead to look, if these are models of one series."""
        data = self._posteriors[self._best_name].data
        return (
            (self._terms.horizon or default_horizon(data))
            if len(data.x) == 1 and data.inputs.numeric and not data.classes
            else None
        )

    @cached_property
    def _collapse(self) -> list[str]:
        best = self._posteriors[self._best_name]
        if self._horizon is None or not collapses(best.draws, self._horizon):
            return []
        reach = in_words(self._horizon) if best.data.inputs.columns[0].in_days else f"{self._horizon:g}"
        return [
            f"The forecast of “{self._best_name}” collapses to the mean within {reach}. If the series has a trend or "
            "seasons, add terms that keep them, such as linear, brownian or periodic."
        ]

    @property
    def best(self) -> Fit:
        """The highest ranked fit that passed its checks."""
        if not self.table.loc[self._best_name, "ok"]:
            warn("No model passed its checks. This one ranks first, but see its diagnose().")
        return self.fits[self._best_name]

    def predict(
        self,
        X_new: Table,
        noise: bool = False,
        prob: float = 0.95,
        *,
        weights: str = "stacking",
        scale: str = "latent",
        median: bool | None = None,
        population: bool | ColumnChoice = False,
        **per_row: Table,
    ) -> pd.DataFrame:
        """Predict with the weighted average of the models.

        Parameters
        ----------
        X_new, noise, prob, scale, median, population, **per_row
            As in `Fit.predict`.
        weights : {"stacking", "evidence"}
            The table's `weight`, which follows the held-out score that ranks the models; or its `probability`.

        Returns
        -------
        DataFrame
            `mean`, `sd`, `lower` and `upper` for each point.
        """
        columns = {"stacking": "weight", "evidence": "probability"}
        if weights not in columns:
            raise unknown_name("weights", weights, columns)
        shares = self.table[columns[weights]]
        prob = probability("prob", prob)
        shares = shares[shares > _LEAST_WEIGHT]
        if shares.empty:
            lacking, other = ("evidence", "stacking") if weights == "evidence" else ("held-out score", "evidence")
            raise InputError(f'These models have no {lacking} to average by. Use weights="{other}".')
        fits = [self._posteriors[name] for name in shares.index]
        requests = _for_the_same([fit.request(X_new, noise, scale, per_row, population) for fit in fits], scale)
        transforms = {fit.observation.transform for fit in fits}
        median = transforms != {None} if median is None else median
        if scale == "transformed" and len(transforms) > 1:
            raise InputError(
                'The models transform y differently, so those scales do not average. Use scale="response".'
            )
        if scale == "latent" and not noise and len({fit.specification.likelihood.link for fit in fits}) > 1:
            raise InputError(
                'The models have different links, so their latent functions do not average. Use scale="response".'
            )
        if not self.table["ok"].any():
            warn("No model passed its checks, so this averages models that failed them.")
        likelihoods = [fit.specification.likelihood for fit in fits]
        atoms = tuple({atom for likelihood in likelihoods for atom in likelihood.atoms})
        support = Support(likelihoods[0].discrete, atoms) if noise else Support()
        mixings = [fit.draws.subsets.mixing(None) for fit in fits]

        def averaged(chunk: slice) -> WeightedMixture:
            parts = [fit.mixture(r.within(chunk), own) for fit, r, own in zip(fits, requests, mixings, strict=True)]
            return WeightedMixture(parts, shares.to_numpy(), support)

        chunks = point_chunks(requests[0].x, sum(mixing.width for mixing in mixings) + 100)
        return summary_table((averaged(chunk) for chunk, _ in chunks), requests[0].labels, prob, median)

    def __repr__(self) -> str:
        table = self.table[_SHOWN_BY_FOLDS] if self._terms.rank_by == "folds" else self.table
        return "\n".join([table.to_string(float_format="{:.2f}".format), "", self.verdict, *self.cautions])

    def _view(self) -> "Ranking":
        from gp_ppl.report.pages import Ranking

        sentences = ranking.verdict(self.table, self._posteriors, self._terms)
        return Ranking(self.table, self._posteriors, sentences, self.cautions, self._terms.rank_by, self.screening)

    def _repr_html_(self) -> str:
        from gp_ppl.report.pages import comparison_card

        return comparison_card(self._view())

    def _forecast_section(self, horizon: float) -> "Section":
        from gp_ppl.report import forecasts
        from gp_ppl.report.sections import Section

        best = self._posteriors[self._best_name]
        validation = self._terms.validations.get(self._best_name)
        tests = validation.pointwise if validation and "median" in validation.pointwise else None
        plot = partial(forecasts.forecast, best, *forecasts.ahead(best, horizon), back_tests=tests)
        caption = "New observations, as forecast from all the data."
        caption += "" if tests is None else " Each back-test starts at a grey line, and knows only what came before."
        sentences = [] if tests is None else [forecasts.record(best, tests)]
        return Section(f"The forecast of “{self._best_name}”", sentences, [(caption, plot)], None, self._collapse)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Plot how far each model is behind the best, with its uncertainty.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        Figure
            Matplotlib's.
        """
        from gp_ppl.report.summaries import ranking_table

        return ranking_table(self.table, self._terms.rank_by, ax)

    def report(self, path: outputs.PathLike, title: str | None = None) -> None:
        """Write one HTML file that needs no network. For a series it shows the forecast, with any back-tests.

        Parameters
        ----------
        path : str or Path
            The file.
        title : str, optional
            Its heading.
        """
        from gp_ppl.report.pages import write_comparison_report

        outputs.writable(path)
        sections = [] if self._horizon is None else [self._forecast_section(self._horizon)]
        view = self._view()._replace(cautions=ranking.cautions(self._posteriors, self._terms))
        write_comparison_report(view, path, title, sections)

    def to_csv(self, path: outputs.PathLike) -> None:
        """Write `table` as CSV.

        Parameters
        ----------
        path : str or Path
            The file.
        """
        outputs.write_csv(self.table, path)

    def to_json(self, path: outputs.PathLike) -> None:
        """Write `table` as JSON.

        Parameters
        ----------
        path : str or Path
            The file.
        """
        outputs.write_json(self.table, path)

    def save(self, path: outputs.PathLike) -> None:
        """Write one netCDF file, for `gp.load`.

        Parameters
        ----------
        path : str or Path
            The file.
        """
        from gp_ppl.storage.files import save_comparison

        fits = [(posterior_of(fit).draws, inference_of(fit.model).method) for fit in self.fits.values()]
        save_comparison(fits, {"names": list(self.fits)} | self._terms.record(), path)


def comparison_of(fits: Mapping[str, Fit], terms: Terms) -> Comparison:
    """For fits that are already scored."""
    comparison = Comparison.__new__(Comparison)
    comparison._rank(fits, terms)  # noqa: SLF001
    return comparison
