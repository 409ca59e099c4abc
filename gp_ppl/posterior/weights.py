"""The posterior of linear weights: of features, of each level's offset, and of an estimated mean."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gp_ppl.arrays import Floats, Ints, take_columns
from gp_ppl.formula.predictor import FormulaFeatures
from gp_ppl.kernels.covariance import MEAN
from gp_ppl.kernels.factors import DotProduct, SameLevel
from gp_ppl.kernels.mean_terms import Coefficients
from gp_ppl.posterior.coefficients import coefficient_table
from gp_ppl.posterior.draws import Draws
from gp_ppl.posterior.mixtures import SUMMARY_COLUMNS, mixed_normal
from gp_ppl.solvers.base import Moments, weights_query
from gp_ppl.solvers.factorisation import Query

_LOCATIONS = [0, 2, 3]  # of a summary: what moves when a constant is added


def weights_table(draws: Draws, prob: float) -> pd.DataFrame:
    covariance = draws.specification.regression().covariance
    rows: dict[str, Floats] = {}
    for name, terms in covariance.components().items():
        factors = covariance.terms[terms[0]].factors
        if name == MEAN and draws.specification.predictors:
            table = coefficient_table(draws.variables.coefficients, prob)
            rows |= {f"{MEAN}[{label}]": row.to_numpy() for label, row in table.iterrows()}
        elif any(isinstance(factor, FormulaFeatures) for factor in factors):
            continue
        elif name == MEAN:
            rows |= _of_mean(draws, terms, prob)
        elif len(factors) <= 1 and all(isinstance(factor, DotProduct) for factor in factors):
            rows |= _numbered(name, np.vstack([_of_features(draws, term, prob) for term in terms]))
        elif all(isinstance(factor, SameLevel) for factor in factors):
            rows |= dict(_of_levels(draws, name, sorted({c for factor in factors for c in factor.columns}), prob))
    return pd.DataFrame.from_dict(rows, orient="index", columns=SUMMARY_COLUMNS)


def _numbered(name: str, table: Floats) -> dict[str, Floats]:
    return {f"{name}[{i}]" if len(table) > 1 else name: row for i, row in enumerate(table)}


def _of_features(draws: Draws, term: int, prob: float) -> Floats:
    gp = draws.latent()
    design = weights_query(gp.regression.covariance, [term]).design

    def moments_at(weights: Ints, used: Ints) -> Moments:
        return gp.marginals_of(Query(take_columns(design, weights), [term]), used)

    return mixed_normal(draws.subsets.mixing(None), moments_at, design.shape[1]).summary(prob)


def _of_mean(draws: Draws, terms: list[int], prob: float) -> dict[str, Floats]:
    """Summarise an estimated mean. Its constant is at the inputs' average, and at each factor's first level."""
    regression = draws.specification.regression()
    outputs = draws.specification.data.inputs.outputs
    x = np.repeat(regression.x[:, :1], max(len(outputs), 1), axis=1)
    if outputs:
        x[-1] = np.arange(len(outputs))
    known = regression.mean(x)
    plain = []
    named: dict[str, Floats] = {}
    for i, term in enumerate(terms):
        table = _of_features(draws, term, prob)
        factors = regression.covariance.terms[term].factors
        output, place = divmod(i, len(terms) // len(known))
        table[0, _LOCATIONS] += 0.0 if place else known[output]
        if factors and isinstance(factors[0], Coefficients):
            named |= {f"{MEAN}[{label}]": row for label, row in zip(factors[0].names, table, strict=False)}
        else:
            plain.append(table[0])
    return _numbered(MEAN, np.array(plain)) | named


def _of_levels(draws: Draws, name: str, columns: list[int], prob: float) -> Iterator[tuple[str, Floats]]:
    data = draws.specification.data
    x = take_columns(data.x, np.unique(data.x[columns], axis=1, return_index=True)[1])

    def moments_at(levels: Ints, used: Ints) -> Moments:
        return draws.latent().marginals(take_columns(x, levels), used, name)

    table = mixed_normal(draws.subsets.mixing(None), moments_at, x.shape[1]).summary(prob)
    labels = zip(*(data.inputs.columns[column].decode(x[column]) for column in columns), strict=True)
    return ((f"{name}[{', '.join(map(str, label))}]", row) for label, row in zip(labels, table, strict=True))
