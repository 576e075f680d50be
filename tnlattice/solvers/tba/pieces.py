"""A piece is one conformal tower, with a small row whose exact states hold it."""

from collections import Counter
from fractions import Fraction
from functools import lru_cache
from math import sqrt
from typing import NamedTuple

import numpy as np

from tnlattice.cft._coset import Label
from tnlattice.cft._series import QSeries, lowest_exponents, total
from tnlattice.cft._torus import Charges, TwistedTorus, fused, partner
from tnlattice.graphs import Graph
from tnlattice.lattice.boundaries import Boundary, without_xis
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Charge, Ends, GivenAngles, Layout, Row, ring_row
from tnlattice.lattice.summands import xis_of
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.chain import Chain, Column
from tnlattice.solvers.tba.homes import at_home, home_label


def small_row(model: Model, size: int, ends: Ends) -> Row:
    """For an exact solve. At this u, states of high momentum do not rise far."""
    layout = Layout(model, size, model.fusion, Charge.TRANSFER, Ends(*map(without_xis, ends)))
    xis = [xis_of(model, end) for end in ends]
    return Row(layout, GivenAngles((tuning.SEED_V + 0.5) * model.lam, None, *xis))


def as_boundary(model: Model, end: int, columns: tuple[Column, ...]) -> Boundary:
    return Boundary(end, [(k, model.lam * (x - (k - model.fusion) / 2)) for k, x, *_ in columns])


def _faces_for(excitation: float, weight: float) -> float:
    """A strip needs about two faces for each unit by which its fastest particle is excited."""
    return 2 * excitation + sqrt(8 * max(weight, 0)) + 1.5


def _described(home: Chain) -> str:
    return "".join(f", column ({x.level}, {'i∞' if x.is_free else x.home})" for x in home.columns)


class StripPiece(NamedTuple):
    """A strip of an A graph from the height 1."""

    home: Chain  # at the size 1
    end: int

    def chain(self, size: float) -> Chain:
        return at_home(self.home, size)

    def _sides(self, size: int) -> tuple[tuple[Column, ...], tuple[Column, ...]]:
        """One column on each side keeps the matrix symmetric."""
        columns = self.chain(size).columns
        return columns[: len(columns) // 2], columns[len(columns) // 2 :]

    def row(self, size: int) -> Row:
        model, (left, right) = Model(Graph("A", self.home.g - 1), self.home.p), self._sides(size)
        ends = Ends(as_boundary(model, 1, left), as_boundary(model, self.end, right))
        return small_row(model, size, ends)

    def placed(self, size: int) -> list[tuple[int, complex]]:
        """The level and θ of each column of the row, from left to right."""
        left, right = ([x[:2] for x in side] for side in self._sides(size))
        return [*left[::-1], *[(self.home.p, 0j)] * size, *right]

    def labels(self) -> Counter[Label]:
        """The characters of its tower."""
        g, p, coset = self.home.g, self.home.p, self.row(1).model.coset
        columns = [home_label(g, p, x) for x in self.home.columns]
        return fused(coset, (1, self.end, p * self.home.parity), columns)

    def series(self, order: int) -> QSeries:
        coset = self.row(1).model.coset
        return total(coset.branching_function(*x, order) * n for x, n in self.labels().items())

    def least_size(self, weight: float, excitation: float) -> int:
        return int(_faces_for(excitation, weight))

    def __str__(self) -> str:
        return f"A{self.home.g - 1} from 1 to {self.end}{_described(self.home)}"


class RingPiece(NamedTuple):
    """One sector of a ring. Its partner has the same states, with t_q → (−1)^q t_q.

    A sector that is its own partner counts one state of each such pair, and its zero modes.
    """

    home: Chain  # at the size 1
    graph: Graph
    braid: int
    charges: Charges

    def chain(self, size: float) -> Chain:
        return at_home(self.home, size)

    def row(self, size: int) -> Row:
        model = Model(self.graph, self.home.p)
        mirrored = tuple(x._replace(theta=-x.theta) for x in self.chain(size).columns)
        seam = as_boundary(model, self.braid + 1, mirrored)
        u = (tuning.SEED_V + 0.5) * model.lam
        return ring_row(model, size, model.fusion, Charge.TRANSFER, None, seam, u)

    @property
    def torus(self) -> TwistedTorus:
        """A free spin with Im θ > 0 stands at x = −∞, with the first charge."""
        home, lines = self.home, ([(1, 1, self.home.p * self.home.parity)], list[Label]())
        for column in home.columns:
            lines[column.is_free and column.side > 0].append(home_label(home.g, home.p, column))
        coset = Model(self.graph, home.p).coset
        return TwistedTorus(self.graph, coset, self.braid, *map(tuple, lines))

    @property
    def is_own_partner(self) -> bool:
        return self.charges == partner(self.home.g, self.charges)

    def series(self, order: int) -> QSeries:
        whole = self.torus.sector(self.charges, order).series()
        return (whole + abs(self.torus.index)) * Fraction(1, 2) if self.is_own_partner else whole

    def levels_of_ring_below(self, exponent: float) -> int:
        """In all sectors."""
        series = self.torus.of_ring(None, None, int(max(exponent, 0)) + 3).series()
        return int(sum(n for x, n in series.terms.items() if x < exponent))

    def least_size(self, weight: float, excitation: float) -> int:
        """Either chirality may hold all the excitation, and has half of the faces."""
        return int(2 * _faces_for(excitation, weight / 4))

    def __str__(self) -> str:
        return f"the ring of {self.graph} with the charges {self.charges}{_described(self.home)}"


Piece = StripPiece | RingPiece
# Pieces with one home, each with the number of its states that are wanted.
Wanted = tuple[tuple[Piece, int], ...]


@lru_cache(maxsize=1024)
def exponents(piece: Piece, count: int) -> np.ndarray:
    """The lowest exponents that the characters give. They count the states, and no more."""
    return np.array(lowest_exponents(piece.series, count), dtype=float)
