"""A conformal tower: the levels of some characters, and a small row whose exact states hold it."""

from collections import Counter
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from math import sqrt
from typing import NamedTuple

import numpy as np

from tnlattice.cft._coset import CosetTheory, Label
from tnlattice.cft._series import QSeries, lowest_exponents, total
from tnlattice.cft._torus import Charges, TwistedTorus, fused, partner
from tnlattice.graphs import Graph
from tnlattice.lattice.boundaries import Boundary, without_xis
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Charge, Ends, GivenAngles, Layout, Row, ring_row
from tnlattice.lattice.summands import xis_of
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.problem.geometry import Column
from tnlattice.solvers.tba.problem.plateaus import conformal, conformal_label
from tnlattice.solvers.tba.problem.system import TSystem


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


def _described(system: TSystem) -> str:
    return "".join(
        f", column ({x.level}, {'i∞' if x.is_free else x.plateau})" for x in system.columns
    )


class StripTower(NamedTuple):
    """That of a strip of an A graph from the height 1."""

    system: TSystem  # conformal, at the size 1
    end: int

    @property
    def model(self) -> Model:
        return Model(Graph("A", self.system.g - 1), self.system.lattice.p)

    def _sides(self, size: int) -> tuple[tuple[Column, ...], tuple[Column, ...]]:
        """One column on each side keeps the matrix symmetric."""
        columns = conformal(self.system, size).columns
        return columns[: len(columns) // 2], columns[len(columns) // 2 :]

    def row(self, size: int) -> Row:
        model, (left, right) = self.model, self._sides(size)
        ends = Ends(as_boundary(model, 1, left), as_boundary(model, self.end, right))
        return small_row(model, size, ends)

    def placed(self, size: int) -> list[tuple[int, complex]]:
        """The level and θ of each column of the row, from left to right."""
        left, right = ([x[:2] for x in side] for side in self._sides(size))
        return [*left[::-1], *[(self.model.fusion, 0j)] * size, *right]

    @lru_cache(maxsize=1024)  # noqa: B019 - towers are small
    def labels(self) -> Counter[Label]:
        """Of its characters."""
        g, (p, _, _, parity, _) = self.system.g, self.system.lattice
        columns = [conformal_label(g, p, x) for x in self.system.columns]
        return fused(CosetTheory(g, p), (1, self.end, p * parity), columns)

    def series(self, order: int) -> QSeries:
        coset = self.model.coset
        return total(coset.branching_function(*x, order) * n for x, n in self.labels().items())

    def least_size(self, weight: float, excitation: float) -> int:
        return int(_faces_for(excitation, weight))

    def levels_of_row(self, count: int, top: float) -> int:
        """How many levels of its row hold its own `count` states below the exponent `top`."""
        return count

    def __str__(self) -> str:
        return f"{self.model.graph} from 1 to {self.end}{_described(self.system)}"


class RingTower(NamedTuple):
    """That of one sector of a ring. Its partner has the same states, with t_q → (−1)^q t_q.

    A sector that is its own partner counts one state of each such pair, and its zero modes.
    """

    system: TSystem  # conformal, at the size 1
    graph: Graph
    braid: int
    charges: Charges

    @property
    def model(self) -> Model:
        return Model(self.graph, self.system.lattice.p)

    @property
    def whole(self) -> "RingTower":
        """The same for all sectors of its ring."""
        geometry = replace(self.system.geometry, twist=1)
        return self._replace(system=self.system._replace(geometry=geometry), charges=(1, 1))

    def _seam(self, size: int) -> tuple[Column, ...]:
        return tuple(x._replace(theta=-x.theta) for x in conformal(self.system, size).columns)

    def row(self, size: int) -> Row:
        model, u = self.model, (tuning.SEED_V + 0.5) * self.model.lam
        seam = as_boundary(model, self.braid + 1, self._seam(size))
        return ring_row(model, size, model.fusion, Charge.TRANSFER, None, seam, u)

    def placed(self, size: int) -> list[tuple[int, complex]]:
        return [(self.model.fusion, 0j)] * size + [x[:2] for x in self._seam(size)]

    @property
    def torus(self) -> TwistedTorus:
        """A free spin with Im θ > 0 stands at x = −∞, with the first charge."""
        g, (p, _, _, parity, _) = self.system.g, self.system.lattice
        lines = [(1, 1, p * parity)], list[Label]()
        for column in self.system.columns:
            lines[column.is_free and column.side > 0].append(conformal_label(g, p, column))
        return TwistedTorus(self.graph, self.model.coset, self.braid, *map(tuple, lines))

    @property
    def is_own_partner(self) -> bool:
        return self.charges == partner(self.system.g, self.charges)

    def series(self, order: int) -> QSeries:
        whole = self.torus.sector(self.charges, order).series()
        return (whole + abs(self.torus.index)) * Fraction(1, 2) if self.is_own_partner else whole

    def least_size(self, weight: float, excitation: float) -> int:
        """Either chirality may hold all the excitation, and has half of the faces."""
        return int(2 * _faces_for(excitation, weight / 4))

    def levels_of_row(self, count: int, top: float) -> int:
        """The exact solve of a ring cannot keep to one sector."""
        series = self.torus.of_ring(None, None, int(max(top, 0)) + 3).series()
        return int(sum(n for x, n in series.terms.items() if x < top))

    def __str__(self) -> str:
        return f"the ring of {self.graph} with the charges {self.charges}{_described(self.system)}"


Tower = StripTower | RingTower
# Towers with one system, each with the number of its states that are wanted.
Wanted = tuple[tuple[Tower, int], ...]


@lru_cache(maxsize=1024)
def exponents(tower: Tower, count: int) -> np.ndarray:
    """The lowest exponents that the characters give. They count the states, and no more."""
    return np.array(lowest_exponents(tower.series, count), dtype=float)
