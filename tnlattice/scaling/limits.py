"""What the two ways to N = ∞ share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.rows import Row
from tnlattice.lattice.summands import conformal_form
from tnlattice.scaling.fitting import Fit, Term, correction_terms
from tnlattice.scaling.tails import Measured


class Limits(NamedTuple):
    """The levels in their order at N = ∞."""

    sizes: np.ndarray
    gaps: np.ndarray
    errors: np.ndarray
    sequences: np.ndarray  # [size, level]
    signs: np.ndarray
    fits: Sequence[Fit | None]
    ground: Measured
    boundary: Measured | None  # the free energy of both
    solver: str


def series_for(row: Row) -> list[list[Term]]:
    model = row.model
    # The field (3, 1, 0) lives on a boundary unless r is at an end of its range.
    outer = 1, model.coxeter - model.fusion - 1
    ends = [conformal_form(model, end) for end in row.boundaries]
    has_field = any(getattr(end, "r", None) not in outer for end in ends)
    return correction_terms(model.coxeter, model.fusion, row.is_uniform, has_field or row.has_seam)
