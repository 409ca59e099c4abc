"""Learned correlations between levels, or between outputs."""

import numpy as np

from gp_ppl.arrays import Floats
from gp_ppl.errors import InputError, whole_number
from gp_ppl.inputs.columns import places_among
from gp_ppl.kernels.base import ColumnChoice, Kernel, Products
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.correlation import Correlated, CovarianceMatrix, checked_correlation
from gp_ppl.kernels.factors import Pairs, Pullback, Wording
from gp_ppl.priors.defaults import OutputScale
from gp_ppl.priors.hyperparameter import Setting, checked_setting
from gp_ppl.priors.prior import Prior

MOST_LEVELS = 50
_MOST_AT_FULL_RANK = 8  # They have 28 correlations, and more would outnumber what most data can tell.
_DEFAULT_RANK = 2


class Coregion(Kernel):
    """An sd for each level and a correlation for each pair. Times another kernel, it gives correlated curves.

    A level that was not seen is uncorrelated with the others, and has their average variance.

    Parameters
    ----------
    columns : str or int, optional
        The column of levels. It may be left out if X has only one. For several outputs it is "output".
    rank : int, optional
        How many shared patterns explain the correlations; each level also has a part of its own. By default
        there is no such limit for up to 8 levels, and it is 2 for more.
    sd : float, Prior or list, optional
        For all levels, or for each. They take the place of the term's amplitude.
    correlation : float or list, optional
        Fixes the correlations: one for all pairs, or those of (1, 2), (1, 3), ..., (2, 3), ... By default
        every valid matrix is equally likely.
    name : str, optional
        Names its term, and starts the names of its hyperparameters in a sum or product.
    by : str, int or list, optional
        Gives an independent function for each level of these other columns.

    References
    ----------
    Álvarez, Rosasco and Lawrence (2012), Kernels for vector-valued functions: a review.

    Examples
    --------
    >>> gp.Matern52() * gp.Coregion(columns="site", rank=1)
    matern52 * coregion(rank=1, columns=site)
    """

    keyword = "coregion"
    reads_levels = True

    def __init__(
        self,
        columns: ColumnChoice = None,
        rank: int | None = None,
        *,
        sd: Setting = None,
        correlation: Setting = None,
        name: str | None = None,
        by: ColumnChoice = None,
    ) -> None:
        super().__init__(columns=columns, name=name, by=by)
        if self.columns is not None and len(self.columns) > 1:
            raise InputError("coregion takes one column. For two, multiply two coregion kernels.")
        self.settings |= {
            "rank": None if rank is None else whole_number("rank", rank, 1),
            "sd": checked_setting("sd", sd),
            "correlation": checked_correlation(correlation),
        }

    def expand(self, context: Context) -> Products:
        (position,) = context.columns
        column = context.inputs.columns[position]
        count = len(column.levels)
        if count > MOST_LEVELS:
            raise InputError(
                f"Correlations can be learned among up to {MOST_LEVELS} levels, and {column.name!r} has {count:,}. "
                "Use a shared term plus one with by=."
            )
        scales = context.outputs if position == len(context.inputs.given) else [context.output] * count
        matrix = CovarianceMatrix(
            context,
            list(map(str, column.levels)),
            self.settings["sd"],
            lambda i: _sd_prior(scales[i]),
            self.settings["correlation"],
            self.settings["rank"] or default_rank(count),
        )
        return {"": (BetweenLevels(position, context.centred_codes(position), matrix),)}


def default_rank(levels: int) -> int | None:
    """Return how many shared patterns explain the correlations, or None for no limit."""
    return _DEFAULT_RANK if levels > _MOST_AT_FULL_RANK else None


def _sd_prior(scale: OutputScale) -> Prior:
    """98% lies between 3% and 8 times the size of y.

    An amplitude's prior leans towards zero. Here every level would pay that price, and the term would vanish.
    """
    scale.required_spread()
    return Prior("LogNormal", mu=float(np.log(0.5 * scale.size)), sigma=1.2)


class BetweenLevels(Correlated):
    on_levels = True

    def __init__(self, column: int, codes: Floats, matrix: CovarianceMatrix) -> None:
        super().__init__((column,), (column,), "coregion", matrix)
        self.codes = codes

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        return self.linearised(theta, pairs)[0]

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        count = len(self.codes)
        left, right = (side[0] for side in pairs.sides())
        here = places_among(self.codes, left)
        there = places_among(self.codes, right)
        padded = np.zeros((count + 1, count + 1))
        padded[:count, :count] = self.matrix.at(theta)
        padded[count, count] = np.trace(padded) / count
        cells = here * (count + 1) + there
        if (here == count).any() and (there == count).any():
            cells[(cells == padded.size - 1) & (left != right)] = count  # two new levels are uncorrelated too

        def pullback(weight: Floats, gradient: Floats) -> None:
            by_padded = np.bincount(cells.ravel(), weight.ravel(), padded.size).reshape(padded.shape)
            self.matrix.pullback(theta, by_padded[:count, :count] + np.eye(count) * by_padded[-1, -1] / count, gradient)

        return padded.ravel()[cells], pullback

    def phrase(self, theta: Floats, wording: Wording) -> str:
        between = self.matrix.correlations(theta)[np.triu_indices(len(self.codes), 1)]
        found = " to ".join(dict.fromkeys(f"{end(between):.2f}" for end in (np.min, np.max))) if len(between) else "1"
        limit = f", at rank {self.matrix.rank}" if self.matrix.rank else ""
        start = "" if wording.follows else "an offset "
        return f"{start}for each {wording.inputs(self.columns)} (correlation {found}{limit})"
