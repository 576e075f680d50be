"""Reduce a row to parts: copies of pieces, each with the chain to which it must be carried.

With the same columns, the spectrum between the ends a and b of any graph is that of A_{g−1} between
1 and s, taken (F^s)_ab times. A column (k, θ) is the column (g − 2 − k, g/2 − θ) with s → g − s,
which is the field identification. The order and the side of the columns do not matter.

A ring has one piece for each sector and its partner.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from tnlattice.cft._torus import Charges, charge_counts, partner
from tnlattice.lattice.blocks import Strip
from tnlattice.lattice.inversion import shifts
from tnlattice.lattice.rows import Row
from tnlattice.lattice.summands import conformal_form
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.chain import Chain, Column
from tnlattice.solvers.tba.homes import at_home, bare_chain, block_columns, strip_of, thetas_of
from tnlattice.solvers.tba.pieces import Piece, RingPiece, StripPiece


class Copy(NamedTuple):
    """Where the row has a state of a piece."""

    block: int
    charges: Charges = (0, 0)  # on a ring
    sign: int = 1  # of its eigenvalue, against the piece's own


class Part(NamedTuple):
    """Some copies of one tower. On a strip they lie in one block."""

    places: tuple[Copy, ...]
    piece: Piece
    chain: Chain  # where the piece's states must be carried
    columns: tuple[Column, ...]  # the block's own, left then right, with this tower's homes
    origins: tuple[int, ...]  # for each column of the chain, ± the place of its own, from 1
    is_bound: bool  # whether its states hold a bound state

    @property
    def block(self) -> int:
        return self.places[0].block

    @property
    def copies(self) -> int:
        return len(self.places)


def _not_too_far(chain: Chain, theta: complex) -> complex:
    far = chain.edge + tuning.FREE_FOR_GOOD * chain.g
    return complex(theta.real, np.clip(theta.imag, -far, far))


class _Identified(NamedTuple):
    chain: Chain
    end: int
    origins: tuple[int, ...]


def _identified(chain: Chain, end: int) -> _Identified:
    """The same levels from the lowest column levels, with each home and each free η positive."""
    g, found = chain.g, []
    for origin, (level, theta, home, is_free, _) in enumerate(chain.columns, 1):
        if np.signbit(home):
            theta, home, origin = -theta, -home, -origin
        if home if is_free else (g - 2 - level, g / 2 - home) < (level, home):
            level, end = g - 2 - level, g - end
            theta, home, origin = g / 2 - theta, g / 2 - home, -origin
        if is_free:
            theta, origin = (theta, origin) if theta.imag > 0 else (-theta, -origin)
            theta = _not_too_far(chain, theta)
        found += [(Column(level, theta, home, is_free), origin)] * (level > 0)
    found.sort(key=lambda x: (x[0].level, x[0].home, x[0].is_free))
    columns, origins = tuple(x for x, _ in found), tuple(x for _, x in found)
    return _Identified(replace(chain, columns=columns), end, origins)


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


def _strip_parts(row: Row, block: int, may_fuse: bool) -> Iterator[Part]:
    bare, graph, strip = bare_chain(row), row.model.graph, strip_of(row, block)
    towers = list(product(*block_columns(row, block)))
    for columns, s in product(towers, range(1, bare.g)):
        copies = int(graph.edges(s - 1)[strip.left.end - 1, strip.right.end - 1])
        fused = _fused(row, strip, columns) if may_fuse and not bare.bulk else columns
        chain, end, origins = _identified(replace(bare, columns=fused), s)
        if copies and (piece := StripPiece(at_home(chain, 1.0), end)).labels():
            places = (Copy(block),) * copies
            yield Part(places, piece, chain, columns, origins, columns != towers[0])


def _in_ring(chain: Chain, column: Column) -> Column:
    """The middle plateau gets its home at θ = 0, where the equations are real."""
    poles, side = shifts(chain.g, column.level, chain.p), 1 if column.theta.imag > 0 else -1
    if not len(poles):
        return Column(column.level, 0j, 0.0)
    if column.is_free:
        return column._replace(theta=_not_too_far(chain, column.theta), side=side)
    return column._replace(home=0.0) if abs(column.home) < poles[0] else column


def _ring_places(row: Row, piece: RingPiece) -> list[Copy]:
    """The sublattice with the zero modes comes first, so that they can lack the last copy."""
    own, names = piece.charges, list(row.layout.blocks)
    pair = sorted([own, partner(piece.home.g, own)])
    if row.model.fusion % 2:
        return [Copy(0, own), Copy(0, partner(piece.home.g, own), -1)]
    places = [Copy(n, pair[n]) for n in range(len(names))]
    return places[::-1] if piece.torus.index < 0 else places


def _ring_parts(row: Row, charges: Charges | None) -> Iterator[Part]:
    bare, graph, braid = bare_chain(row), row.model.graph, row.ring.braid
    towers = list(product(*block_columns(row, 0)))
    # Odd charges have one twist, and so share a batch.
    sectors = {
        max(x, partner(bare.g, x), key=lambda x: (x[1] % 2, -x[0], -x[1]))
        for x in charge_counts(graph, braid)
    }
    for columns, own in product(towers, sorted(sectors)):
        placed = tuple(_in_ring(bare, x) for x in columns)
        chain = replace(bare, columns=placed, twist=(-1) ** (own[1] + 1))
        piece = RingPiece(at_home(chain, 1.0), graph, braid, own)
        places = tuple(x for x in _ring_places(row, piece) if charges in (None, x.charges))
        if places and piece.torus.sector(own, 1).terms:
            origins = tuple(range(1, len(columns) + 1))
            yield Part(places, piece, chain, columns, origins, columns != towers[0])


def parts_of(row: Row, may_fuse: bool = True, charges: Charges | None = None) -> list[Part]:
    """The fused column has a free energy and derivatives of its own, and holds at μ = pλ only."""
    if row.is_ring:
        return list(_ring_parts(row, charges))
    return [
        x for block in range(len(row.layout.blocks)) for x in _strip_parts(row, block, may_fuse)
    ]


def moved_part(part: Part, old: Row, new: Row) -> Part:
    """The same tower at the angles of another row, whatever its homes would be there."""
    before, now = (thetas_of(x, part.block, x.angles) for x in (old, new))
    columns = tuple(
        x._replace(theta=x.theta + b - a) for x, a, b in zip(part.columns, before, now, strict=True)
    )
    if new.is_ring:
        chain = part.chain.moved(0.0, [_in_ring(part.chain, x).theta for x in columns])
    else:
        chain = _identified(replace(bare_chain(new), columns=columns), 1).chain
    return part._replace(chain=chain, columns=columns)
