"""What can be asked of a fitted model."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from gp_ppl import compat, limits, outputs
from gp_ppl.arrays import Floats, Ints, take_columns
from gp_ppl.errors import InputError, probability, unknown_name, warn, whole_number
from gp_ppl.inputs.dataset import row_numbers
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.kernels.profiles import DOT_PRODUCT
from gp_ppl.likelihoods.base import LINKS
from gp_ppl.native.threads import parallel_map
from gp_ppl.posterior import checks, decisions, description, diagnostics, evidence, loo
from gp_ppl.posterior.approximation import Approximation
from gp_ppl.posterior.conditional import ConditionalGP, point_chunks
from gp_ppl.posterior.draws import Draws, Evidence
from gp_ppl.posterior.mixtures import SUMMARY_COLUMNS, LinkedMixture, Mixture, NormalMixture
from gp_ppl.solvers.base import Moments


class Request(NamedTuple):
    """Points to predict at, and what to predict there."""

    x: Floats
    labels: pd.Index
    size: Floats
    noise: bool
    gp: int
    link: str

    def within(self, chunk: slice) -> "Request":
        return self._replace(x=take_columns(self.x, chunk), labels=self.labels[chunk], size=self.size[chunk])


class Posterior:
    def __init__(self, draws: Draws) -> None:
        self._draws = draws
        self._data = draws.specification.data
        self._loos: dict[int | None, loo.LeaveOneOut] = {}

    @cached_property
    def idata(self) -> Any:
        """The draws as the installed ArviZ takes them."""
        return self._draws.inference_data()

    @property
    def approximation(self) -> Approximation:
        return self._draws.approximations[0]

    @property
    def is_point_estimate(self) -> bool:
        return self._draws.run.is_point_estimate

    @property
    def incomplete(self) -> bool:
        """Whether sampling was interrupted."""
        return self._draws.run.incomplete

    @property
    def seed(self) -> int:
        """Repeats this fit, also where no seed was given."""
        return self._draws.run.seed

    @property
    def optima(self) -> pd.DataFrame:
        """The distinct optima that `Model.optimize` found, best first."""
        return pd.DataFrame(self._draws.run.optima)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each free hyperparameter, with a central interval, R-hat and ESS."""
        return diagnostics.summary_table(self._draws, probability("prob", prob))

    def to_csv(self, path: outputs.PathLike) -> None:
        """Write `summary()`."""
        outputs.write_csv(self.summary(), path)

    def to_json(self, path: outputs.PathLike) -> None:
        outputs.write_json(self.summary(), path)

    def diagnose(self) -> diagnostics.Diagnosis:
        """Whether the computation can be trusted. `check` asks whether the model suits the data."""
        return self._diagnosis

    @cached_property
    def _diagnosis(self) -> diagnostics.Diagnosis:
        return diagnostics.diagnose(self._draws)

    def check(self) -> checks.Checks:
        """Calibration, residual autocorrelation and prior sensitivity. Each failure raises a `FitWarning`."""
        for problem in self._checks.problems:
            warn(problem)
        return self._checks

    @cached_property
    def _checks(self) -> checks.Checks:
        return checks.check(self._draws, self._loo(None))

    def describe(self) -> dict[str, str]:
        """A sentence for each term."""
        return description.describe(self._draws)

    def predict(
        self,
        X_new: Any,
        noise: bool = False,
        prob: float = 0.95,
        *,
        scale: str = "latent",
        draws: int | None = None,
        **per_row: Any,
    ) -> pd.DataFrame:
        """`mean`, `sd` and the central interval `lower`, `upper` at each point, mixed over the posterior.

        By default this is the latent function. `scale="response"` applies the inverse link (a rate or a
        probability; with `scale="noise"`, the sd of heteroscedastic noise). `noise=True` gives a new observation,
        for which `per_row` may hold `y_error`, `exposure` or `trials`. `draws` is how many posterior draws to mix.
        """
        prob, request = probability("prob", prob), self._request(X_new, noise, scale, per_row)
        values = self._apply(lambda mixture: mixture.summary(prob), request, draws)
        return pd.DataFrame(values.reshape(-1, 4), request.labels, SUMMARY_COLUMNS)

    def decide(
        self,
        X_new: Any,
        loss: decisions.Loss = "squared",
        *,
        quantile: float | None = None,
        noise: bool = True,
        **per_row: Any,
    ) -> pd.Series:
        """The prediction of least expected loss for a new observation (`noise=False`: for the response).

        `loss` is "squared", "absolute", "quantile" (with `quantile=`), or a function `loss(outcome, prediction)`.
        """
        rule, request = decisions.rule_for(loss, quantile), self._request(X_new, noise, "response", per_row)
        return pd.Series(self._apply(rule, request, None, decisions.SAMPLES), request.labels, name="decision")

    def log_density(self, X_new: Any, y_new: Any, **per_row: Any) -> pd.Series:
        """The log predictive density of each new observation."""
        x, index = self._data.inputs.encode(X_new)
        y, size = row_numbers(y_new, "y_new", index), self._size(per_row, index)
        for name in self._data.extras.keys() - per_row.keys():
            raise InputError(f"This model was fitted with {name}. Give {name}= for the new observations too.")
        extras = dict.fromkeys(per_row, size)
        self._draws.specification.likelihood.check(replace(self._data, y=y, extras=extras, rows=np.arange(len(y))))
        return pd.Series(self._log_density(x, y, size), index, name="log_density")

    def _log_density(self, x: Floats, y: Floats, size: Floats) -> Floats:
        used, scores = self._draws.thinned(None), np.empty(len(y))
        for chunk, points in point_chunks(x, max(len(used), 100)):
            densities = self._draws.outcomes(points, size[chunk], used).log_densities(y[chunk])
            scores[chunk] = logsumexp(densities, axis=0) - np.log(len(used))
        return scores

    def _size(self, per_row: dict[str, Any], index: pd.Index) -> Floats:
        specification = self._draws.specification
        name = specification.likelihood.extra
        for given in per_row.keys() - {name}:
            raise unknown_name("argument", given, [name] if name else [])
        size = row_numbers(per_row.get(name, specification.likelihood.default_per_row), name, index)
        specification.likelihood.check_per_row(size, np.arange(len(size)))
        return size

    def _request(self, X_new: Any, noise: bool, scale: str, per_row: dict[str, Any]) -> Request:
        x, index = self._data.inputs.encode(X_new)
        size = self._size(per_row, index)
        if per_row and not noise:
            raise InputError(f"{', '.join(per_row)} describes a new observation. Add noise=True.")
        return Request(x, index, size, noise, int(scale == "noise"), self._link(scale))

    def _mixture(self, request: Request, used: Ints) -> Mixture:
        if request.noise:
            return self._draws.outcomes(request.x, request.size, used)
        latent = self._draws.gps[request.gp].marginals(request.x, used)
        return NormalMixture(latent) if request.link == "identity" else LinkedMixture(latent, request.link)

    def _link(self, scale: str) -> str:
        links = {"latent": "identity", "response": self._draws.specification.likelihood.link}
        links |= {"noise": "log"} if len(self._draws.gps) > 1 else {}
        if scale not in links:
            raise unknown_name("scale", scale, links)
        return links[scale]

    def _apply(
        self, rule: Callable[[Mixture], Floats], request: Request, draws: int | None, width: int = 100
    ) -> Floats:
        """`rule` on the predictive distribution, in chunks. `width` is how many values it holds for a point."""
        used = self._draws.thinned(None if draws is None else whole_number("draws", draws, 1))
        parts = [
            rule(self._mixture(request.within(c), used)) for c, _ in point_chunks(request.x, max(len(used), width))
        ]
        return np.concatenate(parts or [np.empty(0)])

    def _summary_at(self, x: Floats, noise: bool, scale: str, prob: float) -> Floats:
        """`predict` at centred points, to the precision of a plot."""
        index = pd.RangeIndex(x.shape[1])
        request = Request(x, index, self._size({}, index), noise, int(scale == "noise"), self._link(scale))
        return self._apply(lambda mixture: mixture.summary(prob), request, 400 if self._draws.latents else 60)

    def draw(
        self,
        X_new: Any,
        draws: int = 100,
        *,
        seed: int | None = None,
        scale: str = "latent",
        component: str | None = None,
    ) -> Floats:
        """A (draws, points) array of joint draws of the function, or of one `component`.

        Without a `seed`, each call gives new draws.
        """
        response = LINKS[self._link(scale)][1]
        if component is not None and component not in self._component_names:
            raise unknown_name("component", component, self._component_names)
        x, count = self._data.inputs.encode(X_new)[0], whole_number("draws", draws, 1)
        rng = np.random.default_rng(seed)
        functions = self._draws.gps[scale == "noise"].draw(x, self._draws.chosen(count, rng), rng, component)
        return response(functions)

    @cached_property
    def _component_names(self) -> list[str]:
        regression = self._draws.specification.regressions[0]
        names = list(regression.covariance.components())
        return names if MEAN in names or regression.mean.known == 0 else [*names, MEAN]

    def components(self, X_new: Any, prob: float = 0.95) -> dict[str, pd.DataFrame]:
        """`predict` for each additive term and for the mean, by name. Their means add up to the prediction."""
        (x, index), prob = self._data.inputs.encode(X_new), probability("prob", prob)
        gp, used = self._draws.gps[0], self._draws.thinned(None)
        return {name: summarise(gp, x, index, used, prob, name) for name in self._component_names}

    def weights(self, prob: float = 0.95) -> pd.DataFrame:
        """The posterior of each weight of the `Features`, `Linear` and `Constant` terms, and of an estimated mean."""
        gp, prob, rows = self._draws.gps[0], probability("prob", prob), dict[str, Floats]()
        for name, terms in gp.regression.covariance.components().items():
            factors = gp.regression.covariance.terms[terms[0]].factors
            if len(factors) <= 1 and all(factor.profile == DOT_PRODUCT for factor in factors):
                table = np.vstack([_weights(gp, term, self._draws.thinned(None)).summary(prob) for term in terms])
                if name == MEAN:
                    table[0, [0, 2, 3]] += gp.regression.mean.known
                rows |= {f"{name}[{i}]" if len(table) > 1 else name: row for i, row in enumerate(table)}
        return pd.DataFrame.from_dict(rows, orient="index", columns=SUMMARY_COLUMNS)

    def _loo(self, draws: int | None) -> loo.LeaveOneOut:
        if draws not in self._loos:
            self._loos[draws] = loo.leave_one_out(self._draws, draws)
        return self._loos[draws]

    def loo(self, draws: int | None = None) -> Any:
        """ArviZ's `ELPDData`, with one term per observation. Unreliable terms are named in a `FitWarning`.

        Beyond 20,000 rows a random sample of them stands for all; `subsampling_se` is the error of that.
        """
        result = self._loo(None if draws is None else whole_number("draws", draws, 1))
        for problem in result.problems():
            warn(problem)
        return result.elpd_data()

    def compute_log_likelihood(self) -> Any:
        """Add the leave-one-out terms of all draws to `idata`, for `az.loo` and `az.compare`, and return it."""
        draws, data = self._draws, self._data
        if len(draws) * len(data) > limits.STORED_VALUES:
            raise InputError(f"{len(draws):,} draws by {len(data):,} rows are too many to hold. Use Fit.loo().")
        parts = draws.left_out(np.arange(len(draws)), np.arange(len(data)))
        terms = np.hstack([outcomes.log_densities(data.y[chunk]) for chunk, outcomes in parts])
        coords = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1]), "row": data.rows}
        compat.set_group(
            self.idata,
            "log_likelihood",
            xr.Dataset({"y": (list(coords), terms.reshape(*draws.shape, -1))}, coords),
        )
        return self.idata

    def log_evidence(self) -> Evidence:
        """`.value` and `.se` of log p(y | model), with the hyperparameters integrated out."""
        for problem in self._evidence.problems:
            warn(problem)
        return self._evidence

    @cached_property
    def _evidence(self) -> Evidence:
        found = evidence.log_evidence(self._draws)
        doubt = (
            () if self.diagnose().ok else ("The log evidence rests on a fit that failed its checks: see diagnose().",)
        )
        return found._replace(problems=(*found.problems, *doubt))


def summarise(
    gp: ConditionalGP, x: Floats, index: pd.Index, used: Ints, prob: float, component: str | None = None
) -> pd.DataFrame:
    parts = [
        NormalMixture(gp.marginals(points, used, component)).summary(prob) for _, points in point_chunks(x, len(used))
    ]
    return pd.DataFrame(np.vstack(parts or [np.empty((0, 4))]), index, SUMMARY_COLUMNS)


def _weights(gp: ConditionalGP, term: int, used: Ints) -> Mixture:
    def at(draw: int) -> Moments:
        return gp.conditioned(gp.solver, draw).feature_weights(gp.thetas[draw], term)

    return NormalMixture(Moments(*np.swapaxes(parallel_map(at, used), 0, 1)))
