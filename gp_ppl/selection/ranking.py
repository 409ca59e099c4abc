"""The table of a comparison, and its verdict in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError
from gp_ppl.inference.validation import CrossValidation, clustered_se
from gp_ppl.posterior.draws import Evidence
from gp_ppl.posterior.loo import LeaveOneOut
from gp_ppl.posterior.posterior import Posterior
from gp_ppl.selection.stacking import score_table, stacking_weights

SCORES = {"loo": "elpd_loo", "evidence": "log_evidence", "likelihood": "log_likelihood", "folds": "elpd_cv"}
COLUMNS = [
    "elpd_loo",
    "se",
    "elpd_diff",
    "dse",
    "weight",
    "log_evidence",
    "probability",
    "ok",
    "evidence_se",
    "method",
]
# A smaller difference in elpd does not matter in practice, and its standard error is itself unreliable.
_LEAST_ELPD = 4.0
_CONTRADICTION = np.log(100)  # the log odds against the first by LOO, beyond which the evidence contradicts it
_LEAST_LOG_ODDS = np.log(10)


@dataclass
class Terms:
    """How a comparison is to be ranked, and what happened on the way."""

    rank_by: str = "loo"
    prior: dict[str, float] | None = None
    validations: dict[str, CrossValidation] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    incomplete: bool = False
    remarks: list[str] = field(default_factory=list)
    screening: pd.DataFrame | None = None
    question: str = ""  # that the ranking answers
    turned: str = ""  # why it is not LOO, where "auto" began with that
    horizon: float | None = None  # of the forecasts that rank it, along the first input

    def record(self) -> dict[str, Any]:
        """As plain data, for a saved file."""
        validations = {n: [v.scheme, v.pointwise.to_dict("tight"), v.problems] for n, v in self.validations.items()}
        screening = None if self.screening is None else self.screening.to_dict("tight")
        return vars(self) | {"validations": validations, "screening": screening}

    @classmethod
    def restored(cls, record: dict[str, Any], names: Sequence[str]) -> "Terms":
        """Rebuild it from `record`, in which JSON has made text of any names that were numbers."""
        original = {str(name): name for name in names}
        for key in ("prior", "validations"):
            record[key] = record[key] and {original.get(name, name): value for name, value in record[key].items()}
        frame = partial(pd.DataFrame.from_dict, orient="tight")
        validations = {n: CrossValidation(s, frame(rows), p) for n, (s, rows, p) in record["validations"].items()}
        screening = record["screening"] and frame(record["screening"])
        return replace(cls(**record), validations=validations, screening=screening)


def evidence_of(fit: Posterior) -> Evidence | None:
    """None where there is none, or where the approximation holds for predictions but not for this."""
    if fit.diagnosis.ok_for("predictions") and not fit.diagnosis.ok_for("evidence"):
        return None
    try:
        return fit.evidence
    except InputError:
        return None


def loo_of(fit: Posterior) -> LeaveOneOut | None:
    return None if "loo" in fit.draws.run.refusals else fit.loo(None)


def _weights(pointwise: Mapping[str, Floats], passed: Mapping[str, bool]) -> pd.Series:
    """By stacking, among the models that passed their checks if any did."""
    trusted = {name: scores for name, scores in pointwise.items() if passed[name]} or pointwise
    weights = stacking_weights(np.array(list(trusted.values())))
    return pd.Series(weights, list(trusted)).reindex(list(pointwise), fill_value=0.0)


def make_table(fits: Mapping[str, Posterior], terms: Terms) -> pd.DataFrame:
    names = list(fits)
    use = "evidence" if terms.rank_by in ("evidence", "likelihood") else "predictions"
    doubted = {name for name, validation in terms.validations.items() if validation.problems}
    passed = {name: fit.diagnosis.ok_for(use) and name not in doubted for name, fit in fits.items()}
    trusted = [name for name in names if passed[name]] or names
    loos = {name: loo for name, fit in fits.items() if (loo := loo_of(fit)) is not None}
    pointwise = {name: each.elpd for name, each in loos.items()}
    table = pd.DataFrame(columns=COLUMNS[:5], dtype=float)
    if loos:
        table = score_table(pointwise).rename(columns={"elpd": "elpd_loo"})
        table[["elpd_loo", "se", "elpd_diff", "dse"]] *= next(iter(loos.values())).scale
    table = table.reindex([*table.index, *(name for name in names if name not in loos)])
    if terms.rank_by == "folds" and terms.question:  # release 0.1.0 stacked by LOO, and its files predict as they did
        pointwise = {name: result.pointwise["log_density"].to_numpy() for name, result in terms.validations.items()}
    table["weight"] = _weights(pointwise, passed) if pointwise else np.nan

    evidence = {name: found for name, fit in fits.items() if (found := evidence_of(fit)) is not None}
    table["log_evidence"] = pd.Series({name: found.value for name, found in evidence.items()}, dtype=float)
    table["evidence_se"] = pd.Series({name: found.se for name, found in evidence.items()}, dtype=float)
    table["probability"] = np.nan
    trusted = [name for name in trusted if "evidence" not in fits[name].draws.run.refusals]
    if trusted and all(name in evidence for name in trusted):
        with np.errstate(divide="ignore"):
            log_odds = [evidence[name].value + np.log((terms.prior or {}).get(name, 1.0)) for name in trusted]
        weighed = [name for name in names if "evidence" not in fits[name].draws.run.refusals]
        table["probability"] = pd.Series(softmax(log_odds), trusted).reindex(weighed, fill_value=0.0)
    table["ok"] = pd.Series(passed)
    table["method"] = pd.Series({name: fit.approximation.method for name, fit in fits.items()})
    table = table[COLUMNS].join(_other_scores(fits, terms))

    score = table[SCORES[terms.rank_by]]
    if terms.rank_by == "evidence" and terms.prior:
        score = score + np.log(pd.Series(terms.prior).clip(lower=1e-300))[table.index]
    table = table.loc[score.sort_values(ascending=False, kind="stable").index]
    table = table.reindex([*table.index, *terms.errors])
    return table.assign(ok=table["ok"].eq(True)).rename_axis("kernel")


def _other_scores(fits: Mapping[str, Posterior], terms: Terms) -> pd.DataFrame:
    scores: dict[str, Any] = {}
    if terms.rank_by == "likelihood":
        scores["log_likelihood"] = {name: fit.draws.log_marginal_likelihood(0) for name, fit in fits.items()}
    if terms.rank_by == "folds":
        results = terms.validations
        best = max(results.values(), key=lambda result: result.elpd).pointwise
        gaps = {
            name: (best["log_density"] - result.pointwise["log_density"]).to_numpy() for name, result in results.items()
        }
        scores["elpd_cv"] = {name: result.elpd for name, result in results.items()}
        scores["cv_se"] = {name: result.se for name, result in results.items()}
        scores["cv_diff"] = {name: gap.sum() for name, gap in gaps.items()}
        scores["cv_dse"] = {name: clustered_se(gap, best["fold"].to_numpy()) for name, gap in gaps.items()}
    return pd.DataFrame(scores, index=list(fits))


def _gap(table: pd.DataFrame, fits: Mapping[str, Posterior], terms: Terms, best: str, other: str) -> tuple[str, bool]:
    """How far `other` is behind `best`, and whether that is beyond doubt."""
    score = SCORES[terms.rank_by]
    gap = table.loc[best, score] - table.loc[other, score]
    if terms.rank_by == "likelihood":
        return f"{gap:.1f} nats", gap > _LEAST_ELPD
    if terms.rank_by == "evidence":
        gap += np.log((terms.prior or {}).get(best, 1.0) / max((terms.prior or {}).get(other, 1.0), 1e-300))
        error = np.hypot(*table.loc[[best, other], "evidence_se"])
        return f"{gap:.1f} ± {error:.2g} in log odds", gap > _LEAST_LOG_ODDS + 2 * error
    if terms.rank_by == "loo":
        first = fits[best].loo(None)
        second = fits[other].loo(None)
        error = first.scale * np.sqrt(len(first.rows) * np.var(first.elpd - second.elpd))
    else:
        ahead = terms.validations[best].pointwise
        behind = terms.validations[other].pointwise
        error = clustered_se((ahead["log_density"] - behind["log_density"]).to_numpy(), ahead["fold"].to_numpy())
    return f"{gap:.1f} ± {error:.1f} in elpd", gap > max(2 * error, _LEAST_ELPD)


def criterion(terms: Terms) -> str:
    if terms.rank_by == "folds":
        first = next(iter(terms.validations.values()))
        count = first.pointwise["fold"].nunique()
        return (
            f"leave-future-out cross-validation ({count} forecast{'s' * (count > 1)})"
            if terms.horizon
            else first.scheme
        )
    return {
        "loo": "leave-one-out cross-validation",
        "evidence": "the evidence (marginal likelihood)",
        "likelihood": "the maximised marginal likelihood, a quick screen that does not penalise extra hyperparameters",
    }[terms.rank_by]


def recommendable(table: pd.DataFrame, terms: Terms) -> list[str]:
    """Best first: the models that have a score and passed their checks."""
    return list(table.index[table["ok"] & table[SCORES[terms.rank_by]].notna()])


def contradiction(table: pd.DataFrame, terms: Terms) -> tuple[str, str, float] | None:
    """Where the evidence contradicts LOO: the first by LOO, the evidence's favourite, and its lead in nats."""
    good = recommendable(table, terms)
    if terms.rank_by != "loo" or not good or np.isnan(table.loc[good[0], "probability"]):
        return None
    favourite = table["probability"].idxmax()
    if table.loc[good[0], "probability"] >= table.loc[favourite, "probability"] * np.exp(-_CONTRADICTION):
        return None
    return good[0], favourite, table.loc[favourite, "log_evidence"] - table.loc[good[0], "log_evidence"]


def verdict(table: pd.DataFrame, fits: Mapping[str, Posterior], terms: Terms) -> list[str]:
    good = recommendable(table, terms)
    sentences = ["The comparison was interrupted, and is incomplete."] if terms.incomplete else []
    if not good:
        sentences.append("No model passed its checks, so none is recommended.")
    elif len(good) == 1:
        reason = " that has a score" if table["ok"].sum() > 1 else " that passed its checks"
        sentences.append(f"“{good[0]}” is the only model here{reason if len(table) > 1 else ''}.")
    else:
        sentences.append(f"“{good[0]}” ranks first, by {criterion(terms)}.")
        gaps = {other: _gap(table, fits, terms, good[0], other) for other in good[1:]}
        close = [other for other, (_, clear) in gaps.items() if not clear]
        if close:
            listed = " or ".join(f"“{other}” ({gaps[other][0]} behind)" for other in close)
            within = (
                "too small to decide"
                if terms.rank_by in ("evidence", "likelihood")
                else "within its error, or too small to matter"
            )
            sentences.append(f"The data do not separate it from {listed}: the difference is {within}.")
        else:
            sentences.append(f"It is clearly ahead of the next, “{good[1]}”, by {gaps[good[1]][0]}.")
    sentences += [terms.turned] if terms.turned else []
    if found := contradiction(table, terms):
        _, favourite, gap = found
        sentences.append(
            f"The evidence disagrees: it favours “{favourite}” by {gap:.0f} nats. Leaving one out only judges filling "
            "gaps, so to forecast or to explain, prefer that model, or rank by forecasts."
        )
    for name in (name for name in fits if good and name not in good):
        refusal = fits[name].draws.run.refusals.get("evidence" if terms.rank_by == "evidence" else "loo")
        failed = f"“{name}” failed its checks and is not recommended."
        sentences.append(f"“{name}” has no score, and is not ranked: {refusal}" if refusal else failed)
    sentences += [f"“{name}” could not be fitted: {error}" for name, error in terms.errors.items()]
    return [*([terms.question] if terms.question and len(table) > 1 else []), *terms.remarks, *sentences]


def score_problems(name: str, fit: Posterior, terms: Terms) -> list[str]:
    loo = loo_of(fit)
    validation = terms.validations.get(name)
    return [*(loo.problems() if loo else []), *(validation.problems if validation else [])]


def cautions(fits: Mapping[str, Posterior], terms: Terms) -> list[str]:
    """What limits the figures in the table, beyond the diagnostics."""
    found = []
    for name, fit in fits.items():
        evidence = evidence_of(fit)
        own = score_problems(name, fit, terms)
        if evidence is not None:
            own += evidence.problems if fit.diagnosis.ok else []
        if fit.draws.solvers[0].is_bound and (evidence is not None or terms.rank_by == "likelihood"):
            own.append("Its marginal likelihood is a lower bound (VFE), so it may be understated.")
        if fit.specification.selection_caveat and name not in terms.validations:
            own.append(fit.specification.selection_caveat)
        found += [f"“{name}”: {caution}" for caution in own]
    loo = next(filter(None, map(loo_of, fits.values())), None)
    if loo and loo.scale > 1:
        found.append(f"LOO used {len(loo.rows):,} random rows of {loo.total_rows:,}; its standard errors include that.")
    return found
