"""The Hamiltonian of a strip as terms on neighbouring edges, seen from either end.

From the right, every edge is reversed, so that one program serves both directions. Constants are
left out: an energy comes from contracting the operator's own network between the states.
"""

from typing import NamedTuple

import numpy as np

from tnlattice.lattice.angles import Angles
from tnlattice.lattice.blocks import PlacedColumn, Strip
from tnlattice.lattice.fusion import edges
from tnlattice.lattice.model import Model
from tnlattice.lattice.summands import Summand
from tnlattice.lattice.terms import Term, columns_of, term_of


class End(NamedTuple):
    states: dict[int, np.ndarray]  # the column's edges, by their height beside the bulk
    term: Term  # on the column and the first edge of the bulk, the outer edge first
    bulk: Term


def column_states(model: Model, summand: Summand, level: int) -> dict[int, np.ndarray]:
    own = edges(model.graph, level)
    usable = (own.source == summand.end - 1) & summand.edge_heights(model)[own.target]
    return {x: np.flatnonzero(usable & (own.target == x)) for x in own.target[usable].tolist()}


def _end(model: Model, summand: Summand, column: PlacedColumn, is_right: bool) -> End:
    def seen_from_here(outer: PlacedColumn, inner: PlacedColumn) -> Term:
        if not is_right:
            return term_of(model, outer, inner)
        paths, matrix = term_of(model, inner, outer)
        turned = [edges(model.graph, x.level).reversed() for x in (inner, outer)]
        return Term(np.stack([x[y] for x, y in zip(turned, paths.T, strict=True)][::-1], 1), matrix)

    states, bulk = column_states(model, summand, column.level), PlacedColumn(model.fusion, 0.0)
    return End(states, seen_from_here(column, bulk), seen_from_here(bulk, bulk))


def ends_of(strip: Strip, angles: Angles) -> tuple[End, End]:
    left, right = columns_of(strip, angles)
    return _end(strip.model, strip.left, left, False), _end(strip.model, strip.right, right, True)
