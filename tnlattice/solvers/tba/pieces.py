"""Reduce a row to pieces: strips of an A graph from the height 1, each with one conformal tower.

With the same columns, the spectrum between the ends a and b of any graph is that of A_{g−1} between
1 and s, taken (F^s)_ab times. A column (k, θ) is the column (g − 2 − k, g/2 − θ) with s → g − s,
which is the field identification. The order and the side of the columns do not matter.

Between two poles in θ lies a plateau, whose lowest tower is that of the coset boundary at its
middle: its *home*. Within ½ of a pole, the tower from beyond it goes on as a tower of bound states.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from tnlattice.cft._series import QSeries, lowest_exponents, total
from tnlattice.graphs import Graph, sl2_product
from tnlattice.lattice.boundaries import Boundary, without_xis
from tnlattice.lattice.inversion import centre, shifts
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Charge, Ends, GivenAngles, Layout, Row, Strip
from tnlattice.lattice.summands import conformal_form, xis_of
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.chain import Chain, Column


def at_home(chain: Chain, size: float) -> Chain:
    """At μ = pλ, with each θ conformal, or far outside the sea."""
    sized = replace(chain, size=size, bulk=0.0)
    far = 1j * (sized.edge + tuning.FREE_DISTANCE * chain.g)
    return sized.moved(0.0, [x.home + far * x.is_free for x in chain.columns])


def small_row(model: Model, size: int, ends: Ends) -> Row:
    """For an exact solve. At this u, states of high momentum do not rise far."""
    layout = Layout(model, size, model.fusion, Charge.TRANSFER, Ends(*map(without_xis, ends)))
    xis = [xis_of(model, end) for end in ends]
    return Row(layout, GivenAngles((tuning.SEED_V + 0.5) * model.lam, None, *xis))


def as_boundary(model: Model, end: int, columns: tuple[Column, ...]) -> Boundary:
    return Boundary(end, [(k, model.lam * (x - (k - model.fusion) / 2)) for k, x, *_ in columns])


class Piece(NamedTuple):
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

    def labels(self) -> Counter[tuple[int, int, int]]:
        """The characters of its tower: each column fuses into r and l, and a free spin into s."""
        g, p = self.home.g, self.home.p
        found = Counter([(1, self.end, p * self.home.parity)])
        for k, _, home, is_free in self.home.columns:
            own_l = round((k + p + 1) / 2 - home)
            own = (1, k + 1, 0) if is_free else (k - own_l + 1, 1, own_l)
            found = Counter(
                label
                for r, s, l in found.elements()
                for label in product(
                    sl2_product(g - p, r, own[0]),
                    sl2_product(g, s, own[1]),
                    [x - 1 for x in sl2_product(p + 2, l + 1, own[2] + 1)],
                )
            )
        return Counter({x: n for x, n in found.items() if sum(x) % 2 == 0})

    def __str__(self) -> str:
        columns = "".join(
            f", column ({x.level}, {'i∞' if x.is_free else x.home})" for x in self.home.columns
        )
        return f"A{self.home.g - 1} from 1 to {self.end}{columns}"


@lru_cache(maxsize=1024)
def exponents(piece: Piece, count: int) -> np.ndarray:
    """The lowest Δ − c/24 that the characters give. They count the states, and no more."""
    theory, labels = piece.row(1).model.coset, piece.labels()

    def series(order: int) -> QSeries:
        return total(theory.branching_function(*x, order) * n for x, n in labels.items())

    return np.array(lowest_exponents(series, count) if labels else [], dtype=float)


def pole_distance(g: int, p: int, column: Column) -> float:
    """How far Re θ is from the nearest pole."""
    return float(np.abs(shifts(g, column.level, p) - abs(column.theta.real)).min(initial=g))


def _homes(g: int, p: int, edge: float, level: int, theta: complex) -> list[Column]:
    """The column with the home of its lowest tower, and then with that of any bound states."""
    theta = theta - g * round(theta.real / g)
    sign, poles = np.copysign(1, theta.real), shifts(g, level, p)
    if not len(poles):  # the highest level only turns the heights upside down
        return [Column(level, theta, 0.0)]
    column = Column(level, theta, sign * g / 2 * (abs(theta.real) > g / 4), is_free=True)
    may_bind = pole_distance(g, p, column) < tuning.BINDING_RANGE
    depth = tuning.BINDING_DEPTH if may_bind else 0.0
    if abs(theta.imag) > max(edge - depth, tuning.CLEARANCE):
        return [column]
    middles = sign * np.append(poles[0] - 0.5, poles + 0.5)
    nearest, second, *_ = sorted(middles.tolist(), key=lambda x: abs(x - theta.real))
    is_bound = pole_distance(g, p, column) < tuning.BOUND_WITHIN
    return [Column(level, theta, x) for x in [nearest, second][: 1 + is_bound]]


class _Identified(NamedTuple):
    chain: Chain
    end: int
    origins: tuple[int, ...]


def _identified(chain: Chain, end: int) -> _Identified:
    """The same levels from the lowest column levels, with each home and each free η positive."""
    g, found = chain.g, []
    for origin, (level, theta, home, is_free) in enumerate(chain.columns, 1):
        if np.signbit(home):
            theta, home, origin = -theta, -home, -origin
        if home if is_free else (g - 2 - level, g / 2 - home) < (level, home):
            level, end = g - 2 - level, g - end
            theta, home, origin = g / 2 - theta, g / 2 - home, -origin
        if is_free:
            theta, origin = (theta, origin) if theta.imag > 0 else (-theta, -origin)
            theta = complex(theta.real, min(theta.imag, chain.edge + tuning.FREE_FOR_GOOD * g))
        found += [(Column(level, theta, home, is_free), origin)] * (level > 0)
    found.sort(key=lambda x: (x[0].level, x[0].home, x[0].is_free))
    columns, origins = tuple(x for x, _ in found), tuple(x for _, x in found)
    return _Identified(replace(chain, columns=columns), end, origins)


class Part(NamedTuple):
    """Some copies of one tower, in one block of the row."""

    block: int
    copies: int
    piece: Piece
    chain: Chain  # where the piece's states must be carried
    columns: tuple[Column, ...]  # the block's own, left then right, with this tower's homes
    origins: tuple[int, ...]  # for each column of the chain, ± the place of its own, from 1
    is_bound: bool  # whether its states hold a bound state


def moved_part(part: Part, old: Row, new: Row) -> Part:
    """The same tower at the angles of another row, whatever its homes would be there."""
    before, now = (_thetas(x, strip_of(x, part.block)) for x in (old, new))
    columns = tuple(
        x._replace(theta=x.theta + b - a) for x, a, b in zip(part.columns, before, now, strict=True)
    )
    chain = _identified(replace(bare_chain(new), columns=columns), 1).chain
    return part._replace(chain=chain, columns=columns)


def strip_of(row: Row, block: int) -> Strip:
    strip = list(row.layout.blocks.values())[block]
    assert isinstance(strip, Strip)
    return strip


def _thetas(row: Row, strip: Strip) -> list[complex]:
    left, right = strip.columns(row.angles)
    return [centre(row.model, k, xi, row.angles.mu) for k, xi in left + right]


def block_columns(row: Row, strip: Strip, edge: float) -> list[list[Column]]:
    """For each column, its `_homes`."""
    columns = zip(strip.left.columns + strip.right.columns, _thetas(row, strip), strict=True)
    return [_homes(row.model.coxeter, row.model.fusion, edge, x.level, y) for x, y in columns]


def _fused(row: Row, strip: Strip, columns: tuple[Column, ...]) -> tuple[Column, ...]:
    """At its conformal ξ, the second Neveu–Schwarz summand has the gaps of the coset (r, s, 2)."""
    count, found = len(strip.left.columns), list[Column]()
    sides = zip(
        (strip.left, strip.right), row.boundaries, (columns[:count], columns[count:]), strict=True
    )
    for summand, boundary, own in sides:
        if summand.is_superpartner and len(own) == 2 and conformal_form(row.model, boundary):
            home = own[0].home - 1
            own = (Column(own[0].level + 2, complex(home), home),)
        found += own
    return tuple(found)


def bare_chain(row: Row) -> Chain:
    model = row.model
    bulk = centre(model, model.fusion, 0.0, row.angles.mu)
    return Chain(model.coxeter, model.fusion, float(row.size), row.size % 2, (), bulk)


def parts_of(row: Row, may_fuse: bool = True) -> Iterator[Part]:
    """The fused column has a free energy and derivatives of its own, and holds at μ = pλ only."""
    bare, graph = bare_chain(row), row.model.graph
    for block, strip in enumerate(row.layout.blocks.values()):
        assert isinstance(strip, Strip)
        towers = list(product(*block_columns(row, strip, bare.edge)))
        for columns, s in product(towers, range(1, bare.g)):
            copies = int(graph.edges(s - 1)[strip.left.end - 1, strip.right.end - 1])
            fused = _fused(row, strip, columns) if may_fuse and not bare.bulk else columns
            chain, end, origins = _identified(replace(bare, columns=fused), s)
            if copies and (piece := Piece(at_home(chain, 1.0), end)).labels():
                yield Part(block, copies, piece, chain, columns, origins, columns != towers[0])
