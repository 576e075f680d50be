"""What the levels of a row share: the bulk and boundary free energy, and each tower's offset."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.inversion import Share, braid_phase, column_share, ring_share
from tnlattice.lattice.momentum import turn_of_tower
from tnlattice.lattice.rows import Row
from tnlattice.solvers.tba.problem.factors import Factors, Jet
from tnlattice.solvers.tba.problem.geometry import Column
from tnlattice.solvers.tba.problem.parts import Part, strip_of
from tnlattice.solvers.tba.problem.plateaus import (
    bare_system,
    block_columns,
    lattice_of,
    probe_of,
    slopes_of,
    thetas_of,
)


class Energy(NamedTuple):
    """−ln of a part of every eigenvalue, or a part of the Hamiltonian's, near a row's angles."""

    factors: Factors
    constant: complex

    def jet(self, row: Row, order: int = 0) -> Jet:
        still = np.zeros(self.factors.slopes.shape[1])
        return self.completed(self.factors.jet(row.model.coxeter, still, int(row.is_chain), order))

    def completed(self, jet: Jet) -> Jet:
        return jet._replace(value=jet.value + self.constant)


def _energy(row: Row, block: int, terms: Iterable[tuple[Share, int, int]]) -> Energy:
    """Each share comes with the place of its θ among the `slopes_of`, and with a sign."""
    (v, _, weight), slopes, factors, constant = probe_of(row), slopes_of(row, block), [], 0j
    for share, place, sign in terms:
        constant -= sign * share.log_constant * (not row.is_chain)
        for x in share.factors:
            own = x._replace(z=x.z + v, power=-sign * weight * x.power)
            factors.append((own, slopes[0] + x.slope * slopes[place]))
    return Energy(Factors.of(factors, slopes.shape[1]), constant)


def _share(row: Row, column: Column) -> Share:
    share = ring_share if row.is_ring else column_share
    return share(row.model.coxeter, column.level, row.model.fusion, column.theta, column.branch)


def face_energy(row: Row) -> Energy:
    return _energy(row, 0, [(_share(row, Column(row.model.fusion, lattice_of(row).bulk)), 1, 1)])


def boundary_energy(row: Row) -> Energy:
    """The same in every block, as a superpartner's own has been divided out of its weights."""
    terms = [(_share(row, x[0]), 2 + n, 1) for n, x in enumerate(block_columns(row, 0))]
    if not row.is_ring:
        strip = strip_of(row, 0)
        pairs = zip(terms, strip.left.columns + strip.right.columns, strict=True)
        terms = [x for x, column in pairs if not column.is_superpartner]
    ends = Share(bare_system(row).geometry.end_energy(row.model.fusion))
    return _energy(row, 0, [(ends, 0, 1), *terms])


def common_energy(row: Row, face: Jet, boundaries: Jet) -> Jet:
    """A face's share is real, and N times its rounding would be a false phase."""
    return boundaries.plus(Jet(*(x.real for x in face)), float(row.size))


def bound_energy(row: Row, part: Part) -> Energy:
    """Of the bound states that a tower holds; exactly zero if it has none."""
    terms = []
    for n, (own, (lowest, *_)) in enumerate(
        zip(part.columns, block_columns(row, part.block), strict=True)
    ):
        if own != lowest:
            terms += [(_share(row, own), 2 + n, 1), (_share(row, lowest), 2 + n, -1)]
    return _energy(row, part.block, terms)


def sign_of(row: Row, part: Part) -> int:
    """Of the eigenvalues of a transfer matrix, besides the phases of the free energy and of R."""
    g, p = row.model.coxeter, row.model.fusion
    if row.is_ring:  # each sine of a face turns its sign when θ gains a period
        pairs = zip(part.columns, thetas_of(row, 0, row.angles), strict=True)
        turns = sum(min(x.level, p) * round((y - x.theta).real / g) for x, y in pairs)
        return round((braid_phase(p, p) ** (row.size % 2)).real) * (-1) ** (turns % 2)
    strip, signs = strip_of(row, part.block), [_share(row, x).sign for x in part.columns]
    return strip.left.sign * strip.right.sign * int(np.prod(signs))


def spin_offset(row: Row, part: Part) -> float:
    """What the bound states of a ring's tower add to twice the momentum."""
    return sum(turn_of_tower(row, x.level, x.theta, x.branch) for x in part.columns)
