"""Renormalisation-group flows of a boundary or a defect, at infinite size.

They are made on the lattice as by Feverati, Pearce and Ravanini (hep-th/0308075), and g is Affleck
and Ludwig's (Phys. Rev. Lett. 67, 161).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tnlattice._errors import InputError, whole_number
from tnlattice._untraced import untraced
from tnlattice.cft._coset import Label
from tnlattice.lattice.boundaries import BoundaryLike, Coset, FixedPoint, as_boundary
from tnlattice.lattice.inputs import model_inputs
from tnlattice.lattice.model import Model
from tnlattice.lattice.notation import MOST_SCALES, real_numbers
from tnlattice.lattice.rows import Charge, ring_row
from tnlattice.lattice.rsos import RSOS, model_of
from tnlattice.lattice.seams import SeamLike, as_seam, defect_label, seam_columns, seams_that_close
from tnlattice.lattice.summands import Conformal, conformal_form, terms_of
from tnlattice.report.progress import progress_bar
from tnlattice.scaling import flow_ends, flow_levels
from tnlattice.scaling.flow_levels import DirectSum
from tnlattice.scaling.flow_result import ContinuumFlow, Names
from tnlattice.scaling.prediction import (
    Prediction,
    checked_parity,
    of_content,
    on_torus,
    twisted_torus,
)
from tnlattice.scaling.torus_labels import limit_momentum
from tnlattice.solvers.continuum import FlowProblem, FlowState
from tnlattice.solvers.protocol import Labels, failure_of
from tnlattice.solvers.registry import TBA

MOST_LEVELS = 100
_SCALES = np.linspace(-20, 20, 81)
_ON_THE_LATTICE = "give tn.spectrum a row of finite size with this column"


class _Known(NamedTuple):
    """What fusion says before anything is solved."""

    predictions: Sequence[Prediction]
    names: Names
    bare_g: float  # without the column
    edge: float = 0.0  # the scale at which the column passes the edge of the sea


def _checked_scales(scales: ArrayLike | None) -> np.ndarray:
    if (given := real_numbers(_SCALES if scales is None else scales)) is None:
        raise InputError(
            f"the scales must be 1 to {MOST_SCALES:,} finite real numbers, like [-5, 0, 5]; "
            "±1000 gives the two ends"
        )
    return given


def _checked_column(model: Model, column: int) -> int:
    return whole_number(f"the column's level on {model.graph}", column, 1, model.coxeter - 3)


def _states(function: Callable[[], list[FlowState]], levels: int) -> list[FlowState]:
    with failure_of(TBA, levels, _ON_THE_LATTICE):
        return function()


def _solved(
    model: Model, whole: DirectSum, column: int, scales: np.ndarray, known: _Known, progress: bool
) -> ContinuumFlow:
    ends, names, bare_g, edge = known
    count = len(ends[0].gaps)
    problem = FlowProblem(model, column, whole.terms, scales - edge, whole.levels_for(count))
    with failure_of(TBA, count, _ON_THE_LATTICE), progress_bar("scales", progress) as report:
        found, states = TBA.flow(problem, report)
        g = bare_g * TBA.g_function(model, column, scales)
    energies, errors, spins, terms = flow_levels.lowest(whole, found, count)
    gaps, errors = energies - energies[:, :1], (errors + errors[:, :1]) * (np.arange(count) > 0)
    grounds, ground = [float(x.ground) for x in ends], energies[:, 0]
    curves = partial(flow_levels.curves_of, whole, partial(_states, states, count), grounds, ground)
    labels = None
    if whole.momenta:
        charges = np.array([x.charges for x in whole.terms])
        labels = Labels(spins, charges[terms], np.array(whole.momenta)[terms])
    return ContinuumFlow(scales, gaps, errors, ground, g, ends[0], ends[1], names, curves, labels)


def conformal_boundary(model: Model, side: str, boundary: BoundaryLike) -> Conformal:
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


@untraced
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
    first = conformal_boundary(inner, "left", left)
    second = conformal_boundary(inner, "right", right)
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
    inputs = {
        **model_inputs(inner),
        "column": column,
        "parity": odd,
        "left": str(first),
        "right": str(second),
    }
    names = Names(title + ", odd N" * odd, ends, weights, inputs)
    predictions = [of_content(inner, x, levels) for x in contents]
    terms, excess = flow_levels.of_strip(inner, first, fixed, column, odd), None
    if isinstance(first, FixedPoint):
        excess = contents[0].get(("f2", 1), 0) - contents[0].get(("f1", 1), 0)
    known = _Known(predictions, names, flow_ends.boundary_g(inner, fixed))
    return _solved(inner, DirectSum(terms, excess), column, wanted, known, progress)


@untraced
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
    inputs = {
        **model_inputs(inner),
        "column": column,
        "parity": odd,
        "seam": str(Coset(*fixed)),
        "sublattice": sublattice,
    }
    names = Names(
        title + ", odd N" * odd, flow_ends.defect_ends(inner, fixed, column), ("", ""), inputs
    )
    tori = flow_ends.defect_tori(inner, fixed, column, odd)
    known = _Known(
        [on_torus(x, sublattice, levels) for x in tori],
        names,
        flow_ends.defect_g(inner, [fixed]),
        np.log(2),
    )
    terms = flow_levels.of_ring(twisted_torus(inner, fixed, odd), column, sublattice)
    excess = tori[0].index * (1 if sublattice == "odd" else -1) if sublattice else None
    momenta = [limit_momentum(inner.fusion, x.other[2], odd) for x in terms if x.other]
    return _solved(inner, DirectSum(terms, excess, momenta), column, wanted, known, progress)
