"""Reduce a row between conformal boundaries to strips of an A graph that start at the height 1.

With the same columns, the spectrum between the ends a and b of any graph is that of A_{g−1} between
1 and s, taken (F^s)_ab times. The second Neveu–Schwarz summand has the gaps of the coset boundary
(r, s, 2), and the boundary (r, s, l) those of (g − p − r, g − s, p − l).
"""

from collections import Counter
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tnlattice.cft._coset import Field
from tnlattice.cft._series import QSeries, lowest_exponents, total
from tnlattice.graphs import Graph
from tnlattice.lattice.boundaries import AnyBoundary, Coset, FixedPoint
from tnlattice.lattice.faces import column_scalar
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Charge, Ends, GivenAngles, Layout, PlacedColumn, Row, Strip
from tnlattice.lattice.summands import Summand, cardy_terms, conformal_form, terms_of, xis_of

# Seeds and checks are solved at this u/λ. There states of high momentum do not rise far, so few
# levels need to be found to reach them.
EXACT_AT = 0.2


class Piece(NamedTuple):
    """The left boundary has s = 1."""

    model: Model
    left: Coset
    right: Coset
    parity: int

    def row(self, size: int) -> Row:
        model = self.model
        layout = Layout(model, size, model.fusion, Charge.TRANSFER, Ends(self.left, self.right))
        xis = xis_of(model, self.left), xis_of(model, self.right)
        return Row(layout, GivenAngles(EXACT_AT * model.lam, None, *xis))

    def __str__(self) -> str:
        return f"{self.model.graph}, {self.left} | {self.right}"


def _lowest(model: Model, content: Counter[Field], count: int) -> np.ndarray:
    def series(order: int) -> QSeries:
        return total(model.coset.character(x, order) * n for x, n in content.items())

    return np.array(lowest_exponents(series, count) if content else [], dtype=float)


@lru_cache(maxsize=1024)
def exponents(piece: Piece, count: int) -> np.ndarray:
    """The lowest Δ − c/24 that the characters give. They count the states, and no more."""
    model, left, right = piece.model, piece.left, piece.right
    l = model.fusion - right.l if piece.parity else right.l
    return _lowest(model, model.theory.cylinder((left.r, 1, left.l), (right.r, right.s, l)), count)


class Part(NamedTuple):
    """Some copies of a strip in one block of the row, and the pieces that hold its levels."""

    block: int
    strip: Strip  # with the block's own columns, for an exact solve
    copies: int
    pieces: tuple[Piece, ...]
    sign: int  # of its eigenvalues

    @property
    def is_resolved(self) -> bool:
        """Whether it has a fixed-point boundary, and so only some of its pieces' levels."""
        return self.strip.left.residue is not None or self.strip.right.residue is not None

    @property
    def has_superpartner(self) -> bool:
        """Whether it has further levels, a finite energy higher."""
        return self.strip.left.is_superpartner or self.strip.right.is_superpartner


def _label(model: Model, boundary: AnyBoundary, summand: Summand) -> Coset:
    form = conformal_form(model, boundary)
    assert form is not None
    if isinstance(form, FixedPoint):
        return Coset(model.coxeter // 2 - 1, summand.end, 1)
    return Coset(form.r, summand.end, terms_of(model, form)[summand.is_superpartner].l)


def _piece(chain: Model, left: Coset, right: Coset, s: int, parity: int) -> Piece:
    columns, g, p = [], chain.coxeter, chain.fusion
    for label in (left, right):
        own, partner = (label.r, label.l), (g - p - label.r, p - label.l)
        columns.append(min(own, partner))
        s = s if own <= partner else g - s
    (r1, l1), (r2, l2) = sorted(columns)
    return Piece(chain, Coset(r1, 1, l1), Coset(r2, s, l2), parity)


def _sign(row: Row, strip: Strip) -> int:
    """No conformal level has a zero between u = 0 and λ, so all have the sign of D(0)."""
    model, (left, right) = row.model, strip.columns(row.angles)
    scalars = [
        column_scalar(model.graph, k, model.fusion, xi, np).mantissa for k, xi in left + right
    ]
    return strip.left.sign * strip.right.sign * int(np.sign(np.prod(scalars).real))


def parts_of(row: Row) -> list[Part]:
    model, parts = row.model, []
    chain = Model(Graph("A", model.coxeter - 1), model.fusion)
    for block, strip in enumerate(row.layout.blocks.values()):
        assert isinstance(strip, Strip)
        left, right = map(_label, [model] * 2, row.boundaries, (strip.left, strip.right))
        ends = {
            s: model.graph.edges(s - 1)[left.s - 1, right.s - 1] for s in range(1, model.coxeter)
        }
        pieces = {s: _piece(chain, left, right, s, row.size % 2) for s, n in ends.items() if n}
        pieces = {s: piece for s, piece in pieces.items() if len(exponents(piece, 1))}
        whole = Part(block, strip, 1, tuple(pieces.values()), _sign(row, strip))
        if whole.is_resolved:
            parts.append(whole)
            continue
        for s, piece in pieces.items():
            own = replace(
                strip,
                model=chain,
                left=replace(strip.left, end=1),
                right=replace(strip.right, end=s),
            )
            parts.append(whole._replace(strip=own, copies=int(ends[s]), pieces=(piece,)))
    return parts


def resolved_exponents(row: Row, part: Part, count: int) -> np.ndarray:
    """The same as `exponents`, for a part with a fixed-point boundary."""
    model, fields = row.model, []
    for boundary, summand, odd in zip(
        row.boundaries, (part.strip.left, part.strip.right), (0, row.size % 2), strict=True
    ):
        form = conformal_form(model, boundary)
        assert form is not None
        fields.append(cardy_terms(model, form, bool(odd))[summand.is_superpartner][0])
    return _lowest(model, model.theory.cylinder(*fields), count)


def free_columns(row: Row, size: int) -> Counter[PlacedColumn]:
    """The columns that set the free energy. A superpartner's own has been divided out."""
    strip = next(iter(row.layout.blocks.values()))
    assert isinstance(strip, Strip)
    columns = Counter({PlacedColumn(row.model.fusion, 0.0): size})
    for summand, placed in zip((strip.left, strip.right), strip.columns(row.angles), strict=True):
        own = placed[: len(placed) - summand.is_superpartner]
        columns.update(PlacedColumn(level, float(np.real(xi))) for level, xi in own)
    return columns
