"""A row's columns as the equations see them, each with the plateaus of its towers.

Between two poles in θ lies a plateau, whose lowest tower is that of the coset label at its middle.
Within ½ of a pole, the tower from beyond it goes on as a tower of bound states.
"""

from functools import lru_cache

import numpy as np

from tnlattice.cft._coset import Label
from tnlattice.lattice.angles import Angles
from tnlattice.lattice.blocks import Ring as RingBlock
from tnlattice.lattice.inversion import centre, shifts
from tnlattice.lattice.momentum import leading_plateau, tilt
from tnlattice.lattice.rows import Row
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.problem.drives.lattice import Lattice, RowProbe
from tnlattice.solvers.tba.problem.geometry import Column, Ring, Strip
from tnlattice.solvers.tba.problem.system import TSystem


@lru_cache(maxsize=8)  # each point of a batch asks many times
def lattice_of(row: Row) -> Lattice:
    model, images = row.model, (Ring if row.is_ring else Strip).images
    bulk = centre(model, model.fusion, 0.0, row.angles.mu)
    return Lattice(model.fusion, images, float(row.size), row.size % 2, bulk)


def hamiltonian_probe(system: TSystem) -> RowProbe:
    return RowProbe(-0.5, 1, 1 / system.geometry.lam / len(system.geometry.images))


def bare_system(row: Row) -> TSystem:
    """Without the columns."""
    return TSystem((Ring if row.is_ring else Strip)(row.model.coxeter), lattice_of(row))


def probe_of(row: Row) -> RowProbe:
    if row.is_chain:
        return hamiltonian_probe(bare_system(row))
    return RowProbe((complex(row.angles.u) / row.model.lam + lattice_of(row).bulk - 0.5).real)


@lru_cache(maxsize=8)
def conformal_unit(row: Row) -> float:
    """The energy in which gaps tend to conformal weights. Away from μ = pλ it is not `gap_unit`."""
    return lattice_of(row).unit(probe_of(row))


def conformal(system: TSystem, size: float) -> TSystem:
    """At μ = pλ, with each θ in the middle of its plateau, or far outside the sea."""
    sized = system.with_lattice(size=size, bulk=0.0)
    far = 1j * (sized.lattice.edge + tuning.FREE_DISTANCE * system.g)
    return sized.with_thetas([x.plateau + far * x.is_free * x.side for x in system.columns])


def conformal_label(g: int, p: int, column: Column) -> Label:
    """A column fuses into r and l, and a free spin into s."""
    k = column.level
    l = int(np.clip(round((k + p + 1) / 2 - abs(column.plateau)), k + p + 2 - g, min(k, p)))
    return (1, k + 1, 0) if column.is_free else (k - l + 1, 1, l)


def pole_distance(g: int, p: int, column: Column) -> float:
    """How far Re θ is from the nearest pole."""
    return float(np.abs(shifts(g, column.level, p) - abs(column.theta.real)).min(initial=g))


def _plateaus(row: Row, edge: float, level: int, theta: complex) -> list[Column]:
    """The column with the plateau of its lowest tower, and then with that of any other.

    In a single row off v = 0 bound states cost less, and can even be the lowest.
    """
    g, p = row.model.coxeter, row.model.fusion
    theta = theta - g * round(theta.real / g)
    sign, poles = np.copysign(1, theta.real), shifts(g, level, p)
    if not len(poles):  # the highest level only turns the heights upside down
        return [Column(level, theta)]
    column = Column(level, theta, sign * g / 2 * (abs(theta.real) > g / 4), is_free=True)
    distance = pole_distance(g, p, column)
    depth = tuning.BINDING_DEPTH * (distance < tuning.BINDING_RANGE)
    if abs(theta.imag) > max(edge - depth, tuning.CLEARANCE):
        return [column]
    middles = sign * np.append(poles[0] - 0.5, poles + 0.5)
    lowest = leading_plateau(row, level, theta) if row.is_ring else theta.real
    nearest = sorted(middles.tolist(), key=lambda x: abs(x - theta.real))[:2]
    is_bound = distance < min(tuning.BOUND_WITHIN + abs(tilt(row)), 0.5 - tuning.NEAR_POLE)
    own = nearest[: 1 + is_bound] if lowest == theta.real else nearest[::-1]
    return [Column(level, theta, x) for x in own]


def _columns(row: Row, block: int, angles: Angles) -> list[Column]:
    """Those of the left boundary and then the right, or those of the seam."""
    own = list(row.layout.blocks.values())[block]
    if isinstance(own, RingBlock):  # a single row has the factors of the mirror images alone
        return [Column(k, -centre(row.model, k, xi, angles.mu)) for k, xi in own.columns(angles)]
    left, right = own.columns(angles)
    return [Column(k, centre(row.model, k, xi, angles.mu)) for k, xi in left + right]


def thetas_of(row: Row, block: int, angles: Angles) -> list[complex]:
    return [x.theta for x in _columns(row, block, angles)]


def block_columns(row: Row, block: int) -> list[list[Column]]:
    """For each column, its `_plateaus`."""
    edge = lattice_of(row).edge
    return [_plateaus(row, edge, x.level, x.theta) for x in _columns(row, block, row.angles)]


def slopes_of(row: Row, block: int) -> np.ndarray:
    """[variable, angle]: v, the bulk's θ and each column's θ are linear in the angles."""

    def variables(flat: np.ndarray) -> np.ndarray:
        angles = Angles.from_flat(list(flat), left)
        bulk = centre(row.model, row.model.fusion, 0.0, angles.mu)
        return np.real([angles.u / row.model.lam + bulk, bulk, *thetas_of(row, block, angles)])

    count, left = len(row.angles.flat()), len(row.angles.left)
    base, *moved = map(variables, row.model.lam * np.eye(count + 1, count, -1))
    slopes = np.round(2 * (np.array(moved) - base)).T / 2 / row.model.lam  # whole or half numbers
    slopes[:, 1] *= not row.is_ring  # which has no μ
    return slopes
