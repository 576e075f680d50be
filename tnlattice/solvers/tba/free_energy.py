"""What levels share: the exact bulk and boundary free energy, and each tower's offset."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.angles import Angles
from tnlattice.lattice.inversion import (
    Factor,
    braid_phase,
    centre,
    column_share,
    end_factors,
    logarithms,
    ring_share,
)
from tnlattice.lattice.momentum import turn_of_tower
from tnlattice.lattice.rows import Row
from tnlattice.solvers.tba.chain import Column
from tnlattice.solvers.tba.energies import Probe, branch
from tnlattice.solvers.tba.homes import bare_chain, block_columns, strip_of, thetas_of
from tnlattice.solvers.tba.parts import Part


class Jet(NamedTuple):
    """Numbers with their derivatives in the row's angles, in the order of `Angles.flat`."""

    value: np.ndarray  # […]
    first: np.ndarray  # […, angle]
    second: np.ndarray  # […, angle, angle]

    def plus(self, other: "Jet", times: float = 1) -> "Jet":
        return Jet(*(x + times * y for x, y in zip(self, other, strict=True)))


def _variables(row: Row, block: int, angles: Angles) -> np.ndarray:
    """v, the bulk's θ, and each column's."""
    bulk = centre(row.model, row.model.fusion, 0.0, angles.mu)
    return np.array([angles.u / row.model.lam + bulk - 0.5, bulk, *thetas_of(row, block, angles)])


def probe_of(row: Row) -> Probe:
    if row.is_chain:
        return Probe.hamiltonian(bare_chain(row))
    return Probe((complex(row.angles.u) / row.model.lam + bare_chain(row).bulk - 0.5).real)


def slopes_of(row: Row, block: int) -> np.ndarray:
    """[variable, angle]: v and each θ are linear in the angles."""
    count = len(row.angles.flat())
    base, *moved = (
        _variables(row, block, Angles.from_flat(list(x), len(row.angles.left))).real
        for x in row.model.lam * np.eye(count + 1, count, -1)
    )
    slopes = np.round(2 * (np.array(moved) - base)).T / 2 / row.model.lam  # whole or half numbers
    slopes[:, 1] *= not row.is_ring  # which has no μ
    return slopes


def _jet(g: int, factors: Sequence[Factor], slopes: np.ndarray, probe: Probe, order: int) -> Jet:
    """Of −Σ ln factor. `slopes` holds those of v and of the factors' θ."""
    along = slopes[0] + np.outer([x.slope for x in factors], slopes[1])
    logs = np.zeros((3, len(factors)), complex)
    for n in range(order + 1):
        logs[n] = -probe.weight * logarithms(g, list(factors), np.asarray(probe.v), probe.order + n)
    return Jet(logs[0].sum(), logs[1] @ along, along.T * logs[2] @ along)


def _of_column(row: Row, column: Column, slopes: np.ndarray, order: int) -> Jet:
    g, probe = row.model.coxeter, probe_of(row)
    share_of = ring_share if row.is_ring else column_share
    share = share_of(g, column.level, row.model.fusion, column.theta, branch(column))
    jet = _jet(g, share.factors, slopes, probe, order)
    return jet._replace(value=jet.value - share.log_constant * (not row.is_chain))


def _lowest_columns(row: Row, block: int) -> list[Column]:
    return [x[0] for x in block_columns(row, block)]


class FreeEnergy(NamedTuple):
    """Each as −ln of its part of an eigenvalue, or as its part of the Hamiltonian's."""

    face: Jet
    boundaries: Jet


def free_energy(row: Row, order: int = 0) -> FreeEnergy:
    """The same in every block, as a superpartner's own has been divided out of its weights."""
    model, slopes, columns = row.model, slopes_of(row, 0), _lowest_columns(row, 0)
    ends, is_kept = list[Factor](), [True] * len(columns)
    if not row.is_ring:
        strip, ends = strip_of(row, 0), end_factors(model.coxeter, model.fusion)
        is_kept = [not x.is_superpartner for x in strip.left.columns + strip.right.columns]
    total = _jet(model.coxeter, ends, slopes, probe_of(row), order)
    for n in np.flatnonzero(is_kept).tolist():
        total = total.plus(_of_column(row, columns[n], slopes[[0, 2 + n]], order))
    # A face's share is real, and N times its rounding would be a false phase.
    bulk = Column(model.fusion, bare_chain(row).bulk, 0.0)
    face = Jet(*(x.real + 0j for x in _of_column(row, bulk, slopes[:2], order)))
    return FreeEnergy(face, total)


def offset(row: Row, part: Part, order: int = 0) -> Jet:
    """The energy of the bound states that a tower holds; exactly zero if it has none."""
    slopes, count = slopes_of(row, part.block), len(row.angles.flat())
    total = Jet(np.zeros((), complex), np.zeros(count, complex), np.zeros((count, count), complex))
    for n, pair in enumerate(zip(part.columns, _lowest_columns(row, part.block), strict=True)):
        if pair[0] != pair[1]:
            own, lowest = (_of_column(row, x, slopes[[0, 2 + n]], order) for x in pair)
            total = total.plus(own.plus(lowest, -1))
    return total


def sign_of(row: Row, part: Part) -> int:
    """Of the eigenvalues of a transfer matrix, besides the phases of the free energy and of R."""
    g, p = row.model.coxeter, row.model.fusion
    if row.is_ring:  # each sine of a face turns its sign when θ gains a period
        pairs = zip(part.columns, thetas_of(row, 0, row.angles), strict=True)
        turns = sum(min(x.level, p) * round((y - x.theta).real / g) for x, y in pairs)
        return round((braid_phase(p, p) ** (row.size % 2)).real) * (-1) ** (turns % 2)
    strip = strip_of(row, part.block)
    signs = [column_share(g, x.level, p, x.theta, branch(x)).sign for x in part.columns]
    return strip.left.sign * strip.right.sign * int(np.prod(signs))


def spin_offset(row: Row, part: Part) -> float:
    """What the bound states of a ring's tower add to twice the momentum."""
    return sum(turn_of_tower(row, x.level, x.theta, branch(x)) for x in part.columns)
