"""Areas and their neighbours, from a table of pairs or from shapes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gp_ppl import limits
from gp_ppl.arrays import Ints, Table
from gp_ppl.errors import InputError
from gp_ppl.inputs.levels import Level, level_name

_FORMS = "Give a table with a pair of neighbours in each row, a dict of each area's neighbours, or a GeoDataFrame."


def area_name(value: object) -> str:
    """Return the text by which areas are matched, so that 7, 7.0 and "7" are one."""
    return str(level_name(value))


@dataclass(frozen=True, eq=False)
class Graph:
    """`areas` are sorted, and `edges` holds each pair of their positions once, the lower first."""

    areas: tuple[str, ...]
    edges: Ints  # (edges, 2)

    @classmethod
    def of(cls, edges: Table, islands: Table = None, column: str | int | None = None) -> "Graph":
        """Check the user's graph. A GeoDataFrame names its areas in `column` if it has that, or else in its index."""
        if isinstance(edges, Graph) and islands is None:
            return edges
        pairs, lone = _pairs_of(edges, column)
        if islands is not None:
            linked = {name for pair in pairs for name in pair}
            stated = [area_name(name) for name in np.atleast_1d(np.array(islands, dtype=object))]
            for name in (name for name in stated if name in linked):
                raise InputError(f"Area {name!r} is among the islands, but has a neighbour. Drop it from one of them.")
            lone += stated
        for name in (first for first, second in pairs if first == second):
            raise InputError(f"Area {name!r} is its own neighbour in edges. Drop that pair.")
        if not pairs:
            raise InputError("No two areas are neighbours. For independent areas use gp.Categorical.")
        areas = pd.Index(sorted({*lone, *(name for pair in pairs for name in pair)}), dtype=object)
        if len(areas) > limits.AREAS:
            raise InputError(
                f"The graph has {len(areas):,} areas, and the limit is {limits.AREAS:,}. Merge some, or put a Matérn "
                "kernel on their centres."
            )
        positions = areas.get_indexer(pd.Index([name for pair in pairs for name in pair], dtype=object))
        return cls(tuple(areas), np.unique(np.sort(positions.reshape(-1, 2), axis=1), axis=0).astype(np.int64))

    def __len__(self) -> int:
        return len(self.areas)

    def positions(self, names: Iterable[Level]) -> Ints:
        """Return where each name stands among the areas, or −1."""
        return pd.Index(self.areas, dtype=object).get_indexer(pd.Index(list(map(area_name, names)), dtype=object))

    @cached_property
    def adjacency(self) -> Any:
        """The symmetric sparse matrix with a 1 for each pair of neighbours."""
        upper = sparse.csr_array((np.ones(len(self.edges)), self.edges.T), shape=(len(self), len(self)))
        return upper + upper.T

    @cached_property
    def components(self) -> list[Ints]:
        """The areas of each connected part. An island is a part by itself."""
        count, labels = sparse.csgraph.connected_components(self.adjacency, directed=False)
        return [np.flatnonzero(labels == label) for label in range(count)]


def has_shapes(table: object) -> bool:
    """Return whether this is a GeoDataFrame or a GeoSeries, without importing GeoPandas."""
    return isinstance(table, pd.DataFrame | pd.Series) and hasattr(type(table), "sindex")


def names_of_shapes(shapes: Any, column: str | int | None) -> list[str]:
    """Return the name of each shape, from `column` if there is such, or else from the index."""
    has_column = isinstance(shapes, pd.DataFrame) and column in shapes.columns
    if not has_column and isinstance(shapes.index, pd.RangeIndex):
        raise InputError(
            "The shapes have no names to match with the areas. Give them the column of areas, under the name that it "
            "has in X and in columns=, or make it their index."
        )
    labels = pd.Index(shapes[column] if has_column else shapes.index)
    if pd.isna(labels.to_numpy()).any():
        raise InputError("A shape has no name. Name it, or drop it.")
    names = pd.Index(list(map(area_name, labels)), dtype=object)
    if names.has_duplicates:
        raise InputError(f"Area {names[names.duplicated()][0]!r} has several shapes. Join them with dissolve.")
    is_area = shapes.geom_type.isin(["Polygon", "MultiPolygon"]).to_numpy() & ~shapes.is_empty.to_numpy()
    if not is_area.all():
        raise InputError(f"The shape of {names[np.argmin(is_area)]!r} is not a polygon. Give each area its outline.")
    return list(names)


def _pairs_of(edges: Table, column: str | int | None) -> tuple[list[tuple[str, str]], list[str]]:
    """Return the pairs of neighbours, and areas that may have none."""
    if isinstance(edges, Graph):
        return [(edges.areas[first], edges.areas[second]) for first, second in edges.edges], list(edges.areas)
    if has_shapes(edges):
        names = names_of_shapes(edges, column)
        touching = edges.sindex.query(edges.geometry, predicate="intersects").T
        return [(names[first], names[second]) for first, second in touching if first < second], names
    if isinstance(edges, Mapping):
        return _from_neighbours(edges)
    # As objects, large whole numbers keep their digits beside a column with gaps.
    cells = np.array(edges.astype(object) if isinstance(edges, pd.DataFrame) else edges, dtype=object)
    if cells.ndim != 2 or cells.shape[1] != 2:
        found = f"has {cells.shape[1]} columns" if cells.ndim == 2 else f"is a {type(edges).__name__} without pairs"
        raise InputError(f"edges {found}. {_FORMS}")
    is_missing = pd.isna(cells)
    is_pair = ~is_missing.any(axis=1)
    pairs = [(area_name(first), area_name(second)) for first, second in cells[is_pair]]
    return pairs, [area_name(name) for name in cells[~is_pair][~is_missing[~is_pair]]]


def _from_neighbours(neighbours: Mapping[Any, Any]) -> tuple[list[tuple[str, str]], list[str]]:
    if any(isinstance(others, str) or not isinstance(others, Iterable) for others in neighbours.values()):
        raise InputError(f"edges is a dict whose values are not lists. {_FORMS}")
    areas = [area_name(name) for name in neighbours]
    pairs = [(area_name(name), area_name(other)) for name, others in neighbours.items() for other in others]
    # This also catches a table that is written as a dict of two columns.
    for name in sorted({other for _, other in pairs} - set(areas)):
        raise InputError(
            f"Area {name!r} is a neighbour in edges, but not one of its keys. Give every area a list of neighbours, "
            "or give pairs as a DataFrame."
        )
    return pairs, areas
