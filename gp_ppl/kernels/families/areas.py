"""Effects of areas that resemble those of their neighbours."""

import weakref
from collections.abc import Hashable

import numpy as np
from scipy import linalg

from gp_ppl.arrays import Floats, Ints, Table
from gp_ppl.errors import InputError
from gp_ppl.inputs.columns import Column, places_among
from gp_ppl.inputs.graph import Graph
from gp_ppl.inputs.levels import nearest_level
from gp_ppl.kernels.base import ColumnChoice, Kernel, Products, checked_columns
from gp_ppl.kernels.context import Context
from gp_ppl.kernels.factors import Factor, Pairs, Pullback, Wording
from gp_ppl.priors.forms import Support
from gp_ppl.priors.hyperparameter import Setting
from gp_ppl.priors.prior import Prior

# Folds and the models of a comparison share a graph, and its covariance takes seconds at thousands of areas.
_COVARIANCES: "weakref.WeakKeyDictionary[Graph, Floats]" = weakref.WeakKeyDictionary()


def scaled_covariance(graph: Graph) -> Floats:
    """Return the covariance of the intrinsic autoregression, with a last row and column of zeros for no area.

    In each connected part the effects sum to zero, and their variances have a geometric mean of 1. An island has
    variance 1.
    """
    if graph not in _COVARIANCES:
        covariance = np.zeros((len(graph) + 1, len(graph) + 1))
        for areas in graph.components:
            covariance[np.ix_(areas, areas)] = _of_connected(graph.adjacency[areas][:, areas].toarray())
        _COVARIANCES[graph] = covariance
    return _COVARIANCES[graph]


def _of_connected(adjacency: Floats) -> Floats:
    size = len(adjacency)
    if size == 1:
        return np.ones((1, 1))
    # Constants are the Laplacian's whole null space, so adding their projection makes it invertible.
    precision = 1 / size - adjacency
    precision.flat[:: size + 1] += adjacency.sum(axis=1)
    covariance = linalg.cho_solve(linalg.cho_factor(precision, overwrite_a=True), np.eye(size)) - 1 / size
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


class BetweenAreas(Factor):
    """share × the scaled covariance + (1 − share) within an area. Without a slot for the share, that is 1."""

    on_levels = True
    smoothness = np.inf

    def __init__(self, context: Context, family: str, graph: Graph, shapes: tuple[int, ...]) -> None:
        (column,) = context.columns
        super().__init__((column,), (column,), family)
        self.graph = graph
        self.shapes = shapes
        self._codes = context.centred_codes(column)
        self._areas = np.append(graph.positions(context.inputs.columns[column].levels), len(graph))

    @property
    def identity(self) -> Hashable:
        return self.family, self.rows, self.graph.edges.tobytes()

    def areas(self, codes: Floats) -> Ints:
        """Return the positions in the graph of values of its row. A point without an area comes after the last."""
        return self._areas[places_among(self._codes, codes)]

    def share(self, theta: Floats) -> float:
        return float(theta[self.shapes[0]]) if self.shapes else 1.0

    def parts(self, pairs: Pairs) -> tuple[Floats, Floats]:
        """Return the spatial covariance, and the independent one. A point without an area is as an island."""
        left, right = (side[0] for side in pairs.sides())
        here = self.areas(left)
        is_same = left == right
        spatial = scaled_covariance(self.graph)[here, self.areas(right)]
        if (is_outside := here == len(self.graph)).any():
            spatial += is_same & is_outside
        return spatial, is_same

    def values(self, theta: Floats, pairs: Pairs) -> Floats:
        return self.linearised(theta, pairs)[0]

    def linearised(self, theta: Floats, pairs: Pairs) -> tuple[Floats, Pullback]:
        spatial, independent = self.parts(pairs)
        change = self.share(theta) * (spatial - independent)

        def pullback(weight: Floats, gradient: Floats) -> None:
            gradient[list(self.shapes)] += np.vdot(weight, change)

        return change + independent, pullback

    def phrase(self, theta: Floats, wording: Wording) -> str:
        start = "" if wording.follows else "an offset "
        share = f" ({self.share(theta):.0%} of its variance)" if self.shapes else ""
        return f"{start}for each {wording.inputs(self.columns)}, in common with its neighbours{share}"


class ICAR(Kernel):
    """An effect for each area, which given all others is centred on the average of its neighbours.

    This is the intrinsic conditional autoregression, scaled so that `amplitude` is the sd of a typical area on any
    graph. The effects sum to zero within each connected part, and an island's is independent. Areas of the graph that
    have no data can be predicted.

    Parameters
    ----------
    edges : DataFrame, list, dict or GeoDataFrame
        A pair of neighbours in each row, in one direction or both; or a dict with the neighbours of each area. Shapes
        are neighbours where they touch, and are named by their column `columns`, or else by their index.
    columns : str or int, optional
        The column of X that names the areas. It may be left out if X has one column of text or categories.
    islands : list, optional
        Areas without a neighbour. A row of `edges` with one empty cell also names one.
    amplitude : float, Prior or None
        The geometric mean of the areas' sds. None takes the default prior, and a number fixes it.
    variance, name, by
        As in `Kernel`.

    References
    ----------
    Sørbye and Rue (2014), Scaling intrinsic Gaussian Markov random field priors in spatial modelling.
    Freni-Sterrantino, Ventrucci and Rue (2018), A note on intrinsic conditional autoregressive models for
    disconnected graphs.

    Examples
    --------
    >>> gp.ICAR([("north", "middle"), ("middle", "south")], columns="district")
    icar(columns=district)
    """

    keyword = "icar"
    reads_levels = True
    takes_function = True  # Kernel text cannot hold a graph either, so it travels in the place of a function.

    def __init__(
        self,
        edges: Table,
        columns: ColumnChoice = None,
        *,
        islands: Table = None,
        amplitude: Setting = None,
        variance: Setting = None,
        name: str | None = None,
        by: ColumnChoice = None,
    ) -> None:
        super().__init__(amplitude=amplitude, variance=variance, columns=columns, name=name, by=by)
        self.graph = self.function = _graph_of(edges, islands, columns)  # type: ignore[assignment]

    def completed(self, column: Column) -> Column:
        unknown = [
            level for level, at in zip(column.levels, self.graph.positions(column.levels), strict=True) if at < 0
        ]
        if unknown:
            others = f", nor are {len(unknown) - 1:,} more" if len(unknown) > 1 else ""
            raise InputError(
                f"Area {unknown[0]!r} of column {column.name!r} is not in the graph{others}. Did you mean "
                f"{nearest_level(str(unknown[0]), self.graph.areas)!r}? List areas without a neighbour in islands=."
            )
        return column.closed_on(self.graph.areas)

    def expand(self, context: Context) -> Products:
        shapes = tuple(
            context.scalar(name, "shape", self.settings[name], lambda prior=prior: prior, self.support_of(name))  # type: ignore[misc]
            for name, prior in self.hyperparameters.items()
        )
        return {"": (BetweenAreas(context, self.keyword, self.graph, shapes),)}


class BYM2(ICAR):
    """An effect for each area, of which one part is shared with its neighbours and the rest is its own.

    The covariance is amplitude² (`spatial_share` × that of `ICAR` + (1 − `spatial_share`) × the identity).

    Parameters
    ----------
    edges, columns, islands
        As in `ICAR`.
    amplitude : float, Prior or None
        The sd of a typical area. None takes the default prior, and a number fixes it.
    spatial_share : float or Prior, optional
        The share of the variance that follows the graph. By default it is uniform from 0 to 1.
    variance, name, by
        As in `Kernel`.

    References
    ----------
    Riebler, Sørbye, Simpson and Rue (2016), An intuitive Bayesian spatial model for disease mapping that accounts
    for scaling.

    Examples
    --------
    >>> gp.BYM2([(1, 2), (2, 3)], columns="district", islands=[4], spatial_share=0.5)
    bym2(spatial_share=0.5, columns=district)
    """

    keyword = "bym2"
    hyperparameters = {"spatial_share": Prior("Beta", alpha=1.0, beta=1.0)}

    def __init__(
        self,
        edges: Table,
        columns: ColumnChoice = None,
        *,
        islands: Table = None,
        amplitude: Setting = None,
        spatial_share: Setting = None,
        variance: Setting = None,
        name: str | None = None,
        by: ColumnChoice = None,
    ) -> None:
        common = {"amplitude": amplitude, "variance": variance, "columns": columns, "name": name, "by": by}
        Kernel.__init__(self, spatial_share=spatial_share, **common)
        self.graph = self.function = _graph_of(edges, islands, columns)  # type: ignore[assignment]

    def support_of(self, name: str) -> Support:
        return Support(0.0, 1.0)


def _graph_of(edges: Table, islands: Table, columns: ColumnChoice) -> Graph:
    chosen = checked_columns("columns", columns)
    if chosen and len(chosen) > 1:
        raise InputError("Areas are named by one column. For a map in each year, add by=, or multiply by gp.AR1.")
    return Graph.of(edges, islands, chosen[0] if chosen else None)
