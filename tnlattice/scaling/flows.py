"""Renormalisation-group flows of a boundary or a defect, at infinite size.

They are made on the lattice as by Feverati, Pearce and Ravanini (hep-th/0308075), and g is Affleck
and Ludwig's (Phys. Rev. Lett. 67, 161).
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from tnlattice._errors import ConvergenceError, InputError, whole_number
from tnlattice.cft._coset import Label
from tnlattice.cft._series import lowest_exponents
from tnlattice.cft._torus import TwistedTorus, charge_counts, fused
from tnlattice.lattice.boundaries import BoundaryLike, Coset, FixedPoint, as_boundary
from tnlattice.lattice.model import Model
from tnlattice.lattice.notation import MOST_SCALES
from tnlattice.lattice.rows import Charge, ring_row
from tnlattice.lattice.rsos import RSOS, model_of
from tnlattice.lattice.seams import SeamLike, as_seam, defect_label, seam_columns, seams_that_close
from tnlattice.lattice.summands import Conformal, conformal_form, terms_of
from tnlattice.report.progress import progress_bar
from tnlattice.scaling import flow_ends
from tnlattice.scaling.flow_result import ContinuumFlow, Names
from tnlattice.scaling.prediction import (
    Prediction,
    checked_parity,
    of_content,
    on_torus,
    twisted_torus,
)
from tnlattice.solvers.protocol import Curves, DeclinedError, FlowTerm
from tnlattice.solvers.registry import TBA

MOST_LEVELS = 100
_SCALES = np.linspace(-20, 20, 81)


class _Known(NamedTuple):
    """What fusion says before anything is solved."""

    predictions: Sequence[Prediction]
    names: Names
    bare_g: float  # without the column
    # A fixed-point boundary, or one sublattice, has half of each pair of levels, and this number
    # more than half of the zero modes, twice over.
    excess: int | None
    edge: float = 0.0  # the scale at which the column passes the edge of the sea


def _checked_scales(scales: ArrayLike | None) -> np.ndarray:
    try:
        given = np.atleast_1d(_SCALES if scales is None else scales)
    except ValueError:
        given = np.array([None])
    is_list = given.ndim == 1 and 0 < len(given) <= MOST_SCALES and given.dtype.kind in "iuf"
    if not (is_list and np.isfinite(given).all()):
        raise InputError(
            f"the scales must be 1 to {MOST_SCALES:,} finite real numbers, like [-5, 0, 5]; "
            "±1000 gives the two ends"
        )
    return given.astype(float)


def _checked_column(model: Model, column: int) -> int:
    return whole_number(f"the column's level on {model.graph}", column, 1, model.coxeter - 3)


def _strip_terms(
    model: Model, left: Conformal, fixed: Sequence[Label], column: int, odd: bool
) -> list[FlowTerm]:
    """The left boundary is fused into the right one, which is exact at infinite size."""
    if isinstance(left, FixedPoint):
        lefts = [cast(Label, model.coset.fixed_point)]
    else:
        lefts = [(left.r, left.s, x.l) for x in terms_of(model, left)]
    found = Counter[Label]()
    for (r, a, l), (own_r, b, own_l), s in product(lefts, fixed, range(1, model.coxeter)):
        lines = (own_r, 1, own_l), (1, 1, odd * model.fusion)
        labels = list(fused(model.coset, (r, s, l), lines, column).elements())
        found.update(labels * model.graph.edges(s - 1)[a - 1, b - 1])
    return [FlowTerm(x, np.zeros(n)) for x, n in found.items()]


def _ring_terms(torus: TwistedTorus, column: int, count: int) -> list[FlowTerm]:
    """At infinite size the column stands beside one edge, and the other stays conformal."""

    def exponents(label: Label) -> np.ndarray:
        return np.array(lowest_exponents(partial(torus.coset.character, label), count), float)

    return [
        FlowTerm(own, exponents(other).repeat(n))
        for charges in charge_counts(torus.graph, torus.braid)
        for (other, own), n in torus.label_pairs(charges, column).items()
    ]


def _halved(curves: Curves, excess: int) -> Curves:
    """Levels come in pairs, but for `excess` zero modes, which stay at 0 along the flow."""
    energies, errors = curves
    is_zero = np.abs(energies) <= errors
    if excess > 0:
        energies, errors = (np.pad(x, ((0, 0), (0, excess))) for x in curves)
    else:
        energies = np.where(is_zero & (is_zero.cumsum(axis=1) <= -excess), np.inf, energies)
    order = np.argsort(energies)[:, 1::2]
    return Curves(*(np.take_along_axis(x, order, 1) for x in (energies, errors)))


def _solved(
    model: Model,
    terms: Callable[[int], list[FlowTerm]],
    column: int,
    scales: np.ndarray,
    known: _Known,
    progress: bool,
) -> ContinuumFlow:
    """`terms` gives enough for so many levels."""
    (ultraviolet, infrared), names, bare_g, excess, edge = known
    levels = len(infrared.gaps)
    count = levels if excess is None else 2 * levels + abs(excess)
    try:
        with progress_bar("scales", progress) as report:
            curves = TBA.flow(model, column, terms(count), scales - edge, count, report)
        g = bare_g * TBA.g_function(model, column, scales)
    except DeclinedError as error:
        remedies = ["ask for fewer levels"] * (levels > 1)
        remedies.append("give tn.spectrum a row of finite size with this column")
        raise ConvergenceError(f"the solver tba failed ({error})", *remedies) from None
    energies, errors = (
        x[:, :levels] for x in (curves if excess is None else _halved(curves, excess))
    )
    gaps, errors = energies - energies[:, :1], errors + errors[:, :1]
    errors[:, 0] = 0
    return ContinuumFlow(scales, gaps, errors, energies[:, 0], g, ultraviolet, infrared, names)


def _conformal(model: Model, side: str, boundary: BoundaryLike) -> Conformal:
    if (found := conformal_form(model, as_boundary(boundary))) is None:
        raise InputError(f"the {side} boundary of a flow must be conformal: leave its ξ out")
    return found


def _cannot_stand(
    model: Model, left: Conformal, fixed: Sequence[Label], column: int, odd: bool
) -> InputError:
    def fits(level: int, is_odd: bool) -> bool:
        end = flow_ends.boundary_ends(model, fixed, level)[0]
        return bool(flow_ends.content_of(model, left, end, is_odd))

    levels = [str(x) for x in range(1, model.coxeter - 2) if fits(x, odd)]
    remedies = [f"take the column {' or '.join(levels)}"] * bool(levels)
    remedies += [f"the parity {int(not odd)}"] * fits(column, not odd)
    return InputError(
        f"no path of {'odd' if odd else 'even'} size joins these boundaries through a column of "
        f"level {column}: {', or '.join([*remedies, 'a right boundary with s ± 1'])}"
    )


def boundary_flow(
    model: RSOS,
    column: int,
    *,
    right: BoundaryLike = None,
    left: BoundaryLike = None,
    scales: ArrayLike | None = None,
    levels: int = 10,
    parity: int | str = 0,
    progress: bool = False,
) -> ContinuumFlow:
    """The flow that a column of level `column` makes, between the bulk and the boundary `right`.

    The column has θ = iη, and N and η are infinite at a fixed scale = ln 4N − πη. `scales` runs
    from −20 to 20 by default, and both boundaries are the vacuum. `parity` is that of N, as in
    `predict`.
    """
    inner, odd, wanted = model_of(model), checked_parity(parity), _checked_scales(scales)
    column, levels = _checked_column(inner, column), whole_number("levels", levels, 1, MOST_LEVELS)
    first, second = _conformal(inner, "left", left), _conformal(inner, "right", right)
    if isinstance(second, FixedPoint):
        raise InputError(
            f"no column can stand beside {second}: take a coset, NS or Ramond boundary"
        )
    fixed = [(second.r, second.s, x.l) for x in terms_of(inner, second)]
    ends = flow_ends.boundary_ends(inner, fixed, column)
    contents = [flow_ends.content_of(inner, first, x, odd) for x in ends]
    if not contents[0]:
        raise _cannot_stand(inner, first, fixed, column, odd)

    title = f"{inner.graph}, fusion {inner.fusion}, {first} | column {column} and {second}"
    weights = [flow_ends.weights_of(inner, first, x, odd) for x in ends]
    names = Names(title + ", odd N" * odd, ends, weights)
    predictions = [of_content(inner, x, levels) for x in contents]
    terms, excess = _strip_terms(inner, first, fixed, column, odd), None
    if isinstance(first, FixedPoint):
        excess = contents[0].get(("f2", 1), 0) - contents[0].get(("f1", 1), 0)
    known = _Known(predictions, names, flow_ends.boundary_g(inner, fixed), excess)
    return _solved(inner, lambda _: terms, column, wanted, known, progress)


def defect_flow(
    model: RSOS,
    column: int,
    *,
    seam: SeamLike = None,
    scales: ArrayLike | None = None,
    levels: int = 10,
    parity: int | str | None = None,
    sublattice: str | None = None,
    progress: bool = False,
) -> ContinuumFlow:
    """The flow that a column of level `column` makes in a ring, beside the defect `seam` if any.

    By default N is even, unless only an odd ring closes. The rest is as in `boundary_flow`.
    """
    inner, wanted, own = model_of(model), _checked_scales(scales), as_seam(seam)
    column, levels = _checked_column(inner, column), whole_number("levels", levels, 1, MOST_LEVELS)
    seam_columns(inner, own)
    if (fixed := defect_label(inner, own)) is None:
        raise InputError("the fixed seam of a flow must be topological: give its coset label")
    odd = (
        bool((sum(fixed) + column) * inner.fusion % 2) if parity is None else checked_parity(parity)
    )
    if (sum(fixed) + column + odd * inner.fusion) % 2:
        raise InputError(
            f"no ring of {'odd' if odd else 'even'} size closes with a column of level {column} "
            f"and this seam: for the seam, {seams_that_close(inner, column + odd * inner.fusion)}"
        )

    title = str(ring_row(inner, 2, inner.fusion, Charge.TRANSFER, sublattice, None).layout)
    title += f" with column {column}" + f" and the seam {Coset(*fixed)}" * (own is not None)
    names = Names(title + ", odd N" * odd, flow_ends.defect_ends(inner, fixed, column), ("", ""))
    tori = flow_ends.defect_tori(inner, fixed, column, odd)
    known = _Known(
        [on_torus(x, sublattice, levels) for x in tori],
        names,
        flow_ends.defect_g(inner, [fixed]),
        tori[0].index * (1 if sublattice == "odd" else -1) if sublattice else None,
        np.log(2),
    )
    return _solved(
        inner,
        partial(_ring_terms, twisted_torus(inner, fixed, odd), column),
        column,
        wanted,
        known,
        progress,
    )
