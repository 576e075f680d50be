"""A row's columns as the equations see them, each with the homes of its towers.

Between two poles in θ lies a plateau, whose lowest tower is that of the coset label at its middle:
its *home*. Within ½ of a pole, the tower from beyond it goes on as a tower of bound states.
"""

from dataclasses import replace

import numpy as np

from tnlattice.cft._coset import Label
from tnlattice.lattice.angles import Angles
from tnlattice.lattice.blocks import PlacedColumn, Ring, Strip
from tnlattice.lattice.inversion import centre, shifts
from tnlattice.lattice.momentum import leading_home, tilt
from tnlattice.lattice.rows import Row
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.chain import Chain, Column


def at_home(chain: Chain, size: float) -> Chain:
    """At μ = pλ, with each θ conformal, or far outside the sea."""
    sized = replace(chain, size=size, bulk=0.0)
    far = 1j * (sized.edge + tuning.FREE_DISTANCE * chain.g)
    return sized.moved(0.0, [x.home + far * x.is_free * x.side for x in chain.columns])


def home_label(g: int, p: int, column: Column) -> Label:
    """A column fuses into r and l, and a free spin into s."""
    k = column.level
    l = int(np.clip(round((k + p + 1) / 2 - abs(column.home)), k + p + 2 - g, min(k, p)))
    return (1, k + 1, 0) if column.is_free else (k - l + 1, 1, l)


def pole_distance(g: int, p: int, column: Column) -> float:
    """How far Re θ is from the nearest pole."""
    return float(np.abs(shifts(g, column.level, p) - abs(column.theta.real)).min(initial=g))


def _homes(row: Row, edge: float, level: int, theta: complex) -> list[Column]:
    """The column with the home of its lowest tower, and then with that of any other.

    In a single row off v = 0 bound states cost less, and can even be the lowest.
    """
    g, p = row.model.coxeter, row.model.fusion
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
    lowest = leading_home(row, level, theta) if row.is_ring else theta.real
    nearest = sorted(middles.tolist(), key=lambda x: abs(x - theta.real))[:2]
    is_bound = pole_distance(g, p, column) < min(
        tuning.BOUND_WITHIN + abs(tilt(row)), 0.5 - tuning.NEAR_POLE
    )
    homes = nearest[: 1 + is_bound] if lowest == theta.real else nearest[::-1]
    return [Column(level, theta, x) for x in homes]


def strip_of(row: Row, block: int) -> Strip:
    strip = list(row.layout.blocks.values())[block]
    assert isinstance(strip, Strip)
    return strip


def placed_columns(row: Row, block: int, angles: Angles) -> list[PlacedColumn]:
    """Those of the left boundary and then the right, or those of the seam."""
    own = list(row.layout.blocks.values())[block]
    if isinstance(own, Ring):
        return own.columns(angles)
    left, right = own.columns(angles)
    return left + right


def thetas_of(row: Row, block: int, angles: Angles) -> list[complex]:
    """A single row has the factors of the mirror images alone."""
    sign, columns = -1 if row.is_ring else 1, placed_columns(row, block, angles)
    return [sign * centre(row.model, k, xi, angles.mu) for k, xi in columns]


def block_columns(row: Row, block: int) -> list[list[Column]]:
    """For each column, its `_homes`."""
    edge, angles = bare_chain(row).edge, row.angles
    columns = zip(placed_columns(row, block, angles), thetas_of(row, block, angles), strict=True)
    return [_homes(row, edge, x.level, y) for x, y in columns]


def bare_chain(row: Row) -> Chain:
    model, size = row.model, row.size
    bulk = centre(model, model.fusion, 0.0, row.angles.mu)
    return Chain(model.coxeter, model.fusion, float(size), size % 2, (), bulk, not row.is_ring)
