"""Equations at fixed points, as plain arrays: their residuals and Jacobian, in NumPy or in JAX.

Each equation is linear in each value of a t_q that it holds. So its derivative in that value is
what it gains when the value grows by one, and `equations` stays their only statement.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tnlattice._arrays import Array, Namespace
from tnlattice.solvers.tba.states import Unknowns

HOLES = 0  # the places of the holes are the block 0 of the unknowns, and t_q is the block q
Blocks = dict[int, Array]  # by the block of the unknowns, each [state, unknown, point]


class Sample(NamedTuple):
    """Where an equation takes one of its values of a t_q."""

    q: int
    table: Array | None  # [function, point]; None for the constant t_0 or t_{g−2}
    points: Array | None  # only if the holes are part of the value


class Rows(NamedTuple):
    """One kind of equation for one q, at all its points."""

    equation: Callable[..., Array]
    terms: Any
    samples: tuple[Sample, ...]
    weights: Array | float = 1.0
    mixing: Array | None = None  # [point, row], if the rows are combinations of the points

    def mixed(self, values: Array) -> Array:
        return self.weights * (values if self.mixing is None else values @ self.mixing)

    def values(self, unknowns: Unknowns, xp: Namespace = np) -> tuple[list[Array], list[Array]]:
        """Each sample's value, and the holes' factor in it."""
        coefficients, holes, is_strip = unknowns
        one = xp.ones((len(holes.places), 1))
        factors = [
            one if x.points is None else holes.factor(is_strip, x.points, xp) for x in self.samples
        ]
        values = [
            one if x.table is None else factor * _times(coefficients[x.q - 1], x.table)
            for x, factor in zip(self.samples, factors, strict=True)
        ]
        return values, factors

    def residuals(self, unknowns: Unknowns, xp: Namespace = np) -> Array:
        """[state, row]."""
        return self.mixed(self.equation(self.terms, *self.values(unknowns, xp)[0]))

    def jacobian(self, unknowns: Unknowns, xp: Namespace = np) -> Blocks:
        (values, factors), blocks = self.values(unknowns, xp), Blocks()
        base = self.equation(self.terms, *values)

        def add(block: int, slopes: Array) -> None:
            if block in blocks:
                slopes += blocks[block]
            blocks[block] = slopes

        for n, (q, table, points) in enumerate(self.samples):
            if table is None:
                continue
            grown = self.equation(self.terms, *values[:n], values[n] + 1, *values[n + 1 :])
            slope = (grown - base) * (self.weights if self.mixing is None else 1)
            add(q, (slope * factors[n])[:, None] * table)
            if points is not None:
                moves = unknowns.holes.log_slopes(unknowns.is_strip, points, xp)
                add(HOLES, (slope * values[n])[:, None] * moves)
        return blocks if self.mixing is None else {n: self.mixed(x) for n, x in blocks.items()}


def _times(coefficients: Array, table: Array) -> Array:
    if isinstance(table, np.ndarray) and coefficients.dtype.kind != "c":
        return (coefficients @ table.view(float)).view(complex)
    return coefficients @ table
