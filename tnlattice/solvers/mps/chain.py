"""The Hamiltonian of a strip as terms on neighbouring edges, seen from either end.

From the right, every edge is reversed, so that one program serves both directions. Constants are
left out: an energy comes from contracting the operator's own network between the states.
"""

from typing import NamedTuple

import numpy as np

from tnlattice.lattice.angles import Angles
from tnlattice.lattice.fusion import edges
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import PlacedColumn, Strip
from tnlattice.lattice.strips import double_site, end_vector, merge_sites, walks
from tnlattice.lattice.summands import Summand

NO_COLUMN = PlacedColumn(0, 0.0)
_SYMMETRIC_WITHIN = 1e-9
_POLE = 1e-10


class Term(NamedTuple):
    """An operator on two edges. It keeps the outer heights."""

    paths: np.ndarray  # [path, (outer edge, inner edge)]
    matrix: np.ndarray

    @property
    def is_symmetric(self) -> bool:
        """Up to a constant, which may be complex."""
        matrix = self.matrix - self.matrix[0, 0] * np.eye(len(self.matrix))
        miss = np.abs(matrix - matrix.real.T).max()
        return bool(miss <= _SYMMETRIC_WITHIN * max(np.abs(matrix).max(), 1))


class End(NamedTuple):
    states: dict[int, np.ndarray]  # the column's edges, by their height beside the bulk
    term: Term  # on the column and the first edge of the bulk
    bulk: Term


def _term(model: Model, first: PlacedColumn, second: PlacedColumn) -> Term:
    """−½ D'(0)/D(0) for a row of these two columns, between every pair of end heights."""
    graph, p = model.graph, model.fusion
    paths = walks(graph, [first.level, second.level], [np.ones(graph.nodes, bool)] * 3)
    sites = [
        double_site(graph, k, p, np, u=0.0, mu=model.default_mu, xi=xi, slope=True).mantissa
        for k, xi in (first, second)
    ]
    ends = np.c_[
        edges(graph, first.level).source[paths[:, 0]],
        edges(graph, second.level).target[paths[:, 1]],
    ]
    matrix = np.zeros((len(paths),) * 2, complex)
    for a, b in np.unique(ends, axis=0):
        (own,) = np.nonzero((ends == (a, b)).all(axis=1))
        left, right = end_vector(graph, p, a + 1), end_vector(graph, p, b + 1)
        closed = np.tensordot(np.kron(left, [1, 0]), merge_sites(sites, paths[own], np), 1)
        value, slope = (np.tensordot(np.kron(right, x), closed, 1) for x in ([1, 0], [0, 1]))
        if not abs(value[0, 0]) > _POLE * np.abs(closed).max():
            raise ZeroDivisionError("D(0) vanishes")
        matrix[np.ix_(own, own)] = -0.5 * slope / value[0, 0]
    return Term(paths, matrix)


def column_states(model: Model, summand: Summand, level: int) -> dict[int, np.ndarray]:
    own = edges(model.graph, level)
    usable = (own.source == summand.end - 1) & summand.edge_heights(model)[own.target]
    return {x: np.flatnonzero(usable & (own.target == x)) for x in own.target[usable].tolist()}


def _end(model: Model, summand: Summand, column: PlacedColumn, is_right: bool) -> End:
    def seen_from_here(outer: PlacedColumn, inner: PlacedColumn) -> Term:
        if not is_right:
            return _term(model, outer, inner)
        paths, matrix = _term(model, inner, outer)
        turned = [edges(model.graph, x.level).reversed() for x in (inner, outer)]
        return Term(np.stack([x[y] for x, y in zip(turned, paths.T, strict=True)][::-1], 1), matrix)

    states, bulk = column_states(model, summand, column.level), PlacedColumn(model.fusion, 0.0)
    return End(states, seen_from_here(column, bulk), seen_from_here(bulk, bulk))


def columns_of(strip: Strip, angles: Angles) -> tuple[PlacedColumn, PlacedColumn]:
    """For a strip with at most one on each side."""
    (left,), (right,) = (columns or [NO_COLUMN] for columns in strip.columns(angles))
    return left, right


def ends_of(strip: Strip, angles: Angles) -> tuple[End, End]:
    left, right = columns_of(strip, angles)
    return _end(strip.model, strip.left, left, False), _end(strip.model, strip.right, right, True)
