"""Reduce a row to parts: copies of towers, each with the system to which it must be carried.

With the same columns, the spectrum between the ends a and b of any graph is that of A_{g−1} between
1 and s, taken (F^s)_ab times. A column (k, θ) is the column (g − 2 − k, g/2 − θ) with s → g − s,
which is the field identification. The order and the side of the columns do not matter.

A ring has one tower for each sector and its partner.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from tnlattice.cft._coset import Label
from tnlattice.cft._torus import Charges, charge_counts, partner
from tnlattice.lattice import blocks
from tnlattice.lattice.inversion import shifts
from tnlattice.lattice.rows import Row
from tnlattice.lattice.summands import conformal_form
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.problem.drives.lattice import Lattice
from tnlattice.solvers.tba.problem.geometry import Column, Ring, Strip
from tnlattice.solvers.tba.problem.plateaus import (
    bare_system,
    block_columns,
    conformal,
    slopes_of,
    thetas_of,
)
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.problem.towers import RingTower, StripTower, Tower


class Copy(NamedTuple):
    """Where the row has a state of a tower."""

    block: int
    charges: Charges = (0, 0)  # on a ring
    sign: int = 1  # of its eigenvalue, against the tower's own


class Part(NamedTuple):
    """Some copies of one tower. On a strip they lie in one block."""

    places: tuple[Copy, ...]
    tower: Tower
    system: TSystem  # where the tower's states must be carried
    columns: tuple[Column, ...]  # the block's own, left then right, with this tower's plateaus
    origins: tuple[int, ...]  # for each column of the system, ± the place of its own, from 1
    is_bound: bool  # whether its states hold a bound state

    @property
    def block(self) -> int:
        return self.places[0].block

    def slopes(self, row: Row) -> np.ndarray:
        """[variable, angle], for the parameters of its system and last for v."""
        v, bulk, *own = slopes_of(row, self.block)
        return np.array([0 * v, bulk, *(np.sign(x) * own[abs(x) - 1] for x in self.origins), v])


def strip_of(row: Row, block: int) -> blocks.Strip:
    strip = list(row.layout.blocks.values())[block]
    assert isinstance(strip, blocks.Strip)
    return strip


def _not_too_far(bare: TSystem, theta: complex) -> complex:
    far = bare.lattice.edge + tuning.FREE_FOR_GOOD * bare.g
    return complex(theta.real, np.clip(theta.imag, -far, far))


def _identified(
    bare: TSystem, columns: tuple[Column, ...], end: int
) -> tuple[StripTower, TSystem, tuple[int, ...]]:
    """The same levels from the lowest column levels, with each plateau and each free η positive."""
    g, found = bare.g, []
    for origin, (level, theta, plateau, is_free, _) in enumerate(columns, 1):
        if np.signbit(plateau):
            theta, plateau, origin = -theta, -plateau, -origin
        if plateau if is_free else (g - 2 - level, g / 2 - plateau) < (level, plateau):
            level, end = g - 2 - level, g - end
            theta, plateau, origin = g / 2 - theta, g / 2 - plateau, -origin
        if is_free:
            theta, origin = (theta, origin) if theta.imag > 0 else (-theta, -origin)
            theta = _not_too_far(bare, theta)
        found += [(Column(level, theta, plateau, is_free), origin)] * (level > 0)
    found.sort(key=lambda x: (x[0].level, x[0].plateau, x[0].is_free))
    system = bare.with_columns(tuple(x for x, _ in found))
    return StripTower(conformal(system, 1.0), end), system, tuple(x for _, x in found)


def coset_tower(g: int, p: int, label: Label, *others: Column) -> StripTower:
    """That of the boundary (r, s, l), with these further columns, against the vacuum."""
    (r, s, l), bare = label, TSystem(Strip(g), Lattice(p, Strip.images, 1.0))
    theta = (r + p - l) / 2
    return _identified(bare, (Column(r + l - 1, theta, theta), *others), s)[0]


def _fused(row: Row, strip: blocks.Strip, columns: tuple[Column, ...]) -> tuple[Column, ...]:
    """At its conformal ξ, the second Neveu–Schwarz summand has the gaps of the coset (r, s, 2)."""
    count, found = len(strip.left.columns), list[Column]()
    sides = zip(
        (strip.left, strip.right), row.boundaries, (columns[:count], columns[count:]), strict=True
    )
    for summand, boundary, own in sides:
        if summand.is_superpartner and len(own) == 2 and conformal_form(row.model, boundary):
            plateau = own[0].plateau - 1
            own = (Column(own[0].level + 2, complex(plateau), plateau),)
        found += own
    return tuple(found)


def _strip_parts(row: Row, block: int, may_fuse: bool) -> Iterator[Part]:
    bare, graph, strip = bare_system(row), row.model.graph, strip_of(row, block)
    choices = list(product(*block_columns(row, block)))
    for columns, s in product(choices, range(1, bare.g)):
        if copies := int(graph.edges(s - 1)[strip.left.end - 1, strip.right.end - 1]):
            fused = _fused(row, strip, columns) if may_fuse and not bare.lattice.bulk else columns
            tower, system, origins = _identified(bare, fused, s)
            if tower.labels():
                places = (Copy(block),) * copies
                yield Part(places, tower, system, columns, origins, columns != choices[0])


def _in_ring(bare: TSystem, column: Column) -> Column:
    """The middle plateau is seeded at θ = 0, where the equations are real."""
    poles, side = shifts(bare.g, column.level, bare.lattice.p), 1 if column.theta.imag > 0 else -1
    if not len(poles):
        return Column(column.level, 0j)
    if column.is_free:
        return column._replace(theta=_not_too_far(bare, column.theta), side=side)
    return column._replace(plateau=0.0) if abs(column.plateau) < poles[0] else column


def _ring_places(row: Row, tower: RingTower) -> list[Copy]:
    """The sublattice with the zero modes comes first, so that they can lack the last copy."""
    own, other = tower.charges, partner(tower.system.g, tower.charges)
    if row.model.fusion % 2:
        return [Copy(0, own), Copy(0, other, -1)]
    places = [Copy(n, sorted([own, other])[n]) for n in range(len(row.layout.blocks))]
    return places[::-1] if tower.torus.index < 0 else places


def _ring_parts(row: Row, charges: Charges | None) -> Iterator[Part]:
    bare, graph, braid = bare_system(row), row.model.graph, row.ring.braid
    choices = list(product(*block_columns(row, 0)))
    # Odd charges have one twist, and so share a batch.
    sectors = {
        max(x, partner(bare.g, x), key=lambda x: (x[1] % 2, -x[0], -x[1]))
        for x in charge_counts(graph, braid)
    }
    for columns, own in product(choices, sorted(sectors)):
        placed = tuple(_in_ring(bare, x) for x in columns)
        system = bare._replace(geometry=Ring(bare.g, placed, (-1) ** (own[1] + 1)))
        tower = RingTower(conformal(system, 1.0), graph, braid, own)
        places = tuple(x for x in _ring_places(row, tower) if charges in (None, x.charges))
        if places and tower.torus.sector(own, 1).terms:
            origins = tuple(range(1, len(columns) + 1))
            yield Part(places, tower, system, columns, origins, columns != choices[0])


def parts_of(row: Row, may_fuse: bool = True, charges: Charges | None = None) -> list[Part]:
    """The fused column has a free energy and derivatives of its own, and holds at μ = pλ only."""
    if row.is_ring:
        return list(_ring_parts(row, charges))
    return [
        x for block in range(len(row.layout.blocks)) for x in _strip_parts(row, block, may_fuse)
    ]


def moved_part(part: Part, old: Row, new: Row) -> Part:
    """The same tower at the angles of another row, whatever its plateaus would be there."""
    before, now = (thetas_of(x, part.block, x.angles) for x in (old, new))
    columns = tuple(
        x._replace(theta=x.theta + b - a) for x, a, b in zip(part.columns, before, now, strict=True)
    )
    if new.is_ring:
        system = part.system.with_thetas([_in_ring(part.system, x).theta for x in columns])
    else:
        system = _identified(bare_system(new), columns, 1)[1]
    return part._replace(system=system, columns=columns)
