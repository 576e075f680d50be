"""Renormalisation-group flows of the bulk, at infinite size."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from tnlattice._errors import InputError, TooLargeError, whole_number
from tnlattice._untraced import untraced
from tnlattice.cft._kinks import KinkEnd
from tnlattice.cft._perturbed import Perturbed, on_ring, on_strip
from tnlattice.lattice.boundaries import BoundaryLike, FixedPoint
from tnlattice.lattice.inputs import model_inputs
from tnlattice.lattice.model import Model
from tnlattice.lattice.notation import real_numbers
from tnlattice.lattice.rsos import RSOS, model_of
from tnlattice.lattice.summands import Conformal, terms_of
from tnlattice.report.progress import progress_bar, silent
from tnlattice.scaling import flow_levels
from tnlattice.scaling.bulk_ends import ends_of, has_bulk_flows, limit_of
from tnlattice.scaling.bulk_result import BulkFlow
from tnlattice.scaling.flow_curves import FlowCurve, FlowCurves, Kinks, one_or_pair
from tnlattice.scaling.flows import MOST_LEVELS, conformal_boundary
from tnlattice.solvers.continuum import BulkLevels, BulkProblem, BulkState
from tnlattice.solvers.pooling import ranking
from tnlattice.solvers.protocol import failure_of
from tnlattice.solvers.registry import TBA

SHORTEST, LONGEST, LONGEST_MASSLESS = 1e-6, 1e3, 1e6
MOST_SPIN, MOST_VALUES = 10, 20_000
_LENGTHS = np.logspace(-2, 2, 41)


def _checked_lengths(lengths: ArrayLike | None, massless: bool, levels: int) -> np.ndarray:
    given = real_numbers(_LENGTHS if lengths is None else lengths)
    most = LONGEST_MASSLESS if massless else LONGEST
    if given is None or not SHORTEST * (1 - 1e-9) <= given.min() <= given.max() <= most * (
        1 + 1e-9
    ):
        raise InputError(
            f"the lengths mR must be real numbers from {SHORTEST:g} to {most:g}, like [0.1, 1, 10]",
            "for the two limits, read the result's ultraviolet and infrared",
        )
    if len(given) * levels > MOST_VALUES:
        raise TooLargeError(
            f"{levels} levels at {len(given)} lengths are more than {MOST_VALUES:,} values",
            "split the lengths among several calls",
        )
    return given


def _of_strip(model: Model, left: Conformal, right: Conformal) -> Perturbed:
    """One boundary is the vacuum behind a defect that commutes with the flow."""
    if isinstance(left, FixedPoint) or isinstance(right, FixedPoint):
        raise InputError("no bulk flow is solved with f1 or f2", "take their sum, a coset boundary")
    if not {left.s, right.s} & (ends := {1, model.theory.partner((1, 1, 0))[1]}):
        raise InputError(
            f"no bulk flow is solved between {left} and {right}, as each holds several vacua",
            f"give one of them s = {' or '.join(map(str, sorted(ends)))}",
        )
    labels = [(right.r, right.s, x.l) for x in terms_of(model, right)]
    if not (terms := flow_levels.of_strip(model, left, labels, 0, False)):
        raise InputError(f"no path of even size joins {left} to {right}", "change an r or an l")
    return on_strip(model.coset, [x.label for x in terms for _ in range(x.copies)])


def _lowest(found: BulkLevels, count: int) -> tuple[np.ndarray, ...]:
    """Levels that are equal within their errors go by rising |spin|, the positive first."""
    orders = []
    for energies, errors in zip(found.energies, found.errors, strict=True):
        tie, spins = 2 * errors[np.isfinite(errors)].max(), found.spins
        orders.append(ranking(energies, np.ones(len(spins)), tie, abs(spins), -spins)[:count])
    energies, errors, slopes = (np.take_along_axis(x, np.array(orders), 1) for x in found[:3])
    rising = np.sort(found.energies)[:, :count]
    return rising, errors + abs(rising - energies), found.spins[orders].astype(float), slopes


def _curves(theory: Perturbed, states: Callable[[], list[BulkState]], levels: int) -> FlowCurves:
    def curve(state: BulkState) -> FlowCurve:
        is_massive, start = isinstance(theory.infrared, KinkEnd), float(state.start.energy)
        last = (
            Kinks(tuple(map(float, state.end.momenta)), state.end.mass % 1 > 0)
            if is_massive
            else one_or_pair(state.infrared)
        )
        end = float(limit_of(state.end, is_massive))
        return FlowCurve(state.energies, start, end, one_or_pair(state.ultraviolet), last)

    with failure_of(TBA, levels, "use the sorted energies"):
        return FlowCurves(map(curve, sorted(states(), key=lambda x: (x.start.energy, *x[2:]))))


@untraced
def bulk_flow(
    model: RSOS,
    lengths: ArrayLike | None = None,
    *,
    levels: int = 10,
    massless: bool = False,
    spin: int | None = None,
    left: BoundaryLike = None,
    right: BoundaryLike = None,
    progress: bool = False,
) -> BulkFlow:
    """The lowest levels of the model's theory, perturbed by its field (1, 3, 0).

    `lengths` are values of mR, by default 41 from 0.01 to 100. `massless` takes the other sign of
    the coupling. The system is a ring of circumference R, of which `spin` keeps one spin. With a
    `left` or a `right` boundary it is a strip of width R, and the other boundary is the vacuum.
    """
    inner, levels = model_of(model), whole_number("levels", levels, 1, MOST_LEVELS)
    if not isinstance(massless, bool | np.bool_):
        raise InputError(f"massless must be True or False, not {massless!r}")
    if not has_bulk_flows(inner):
        raise InputError(
            f"the theory of {inner.graph} lacks the field (1, 3, 0), and so has no such flow",
            "take an A or a D graph",
        )
    wanted, is_ring = _checked_lengths(lengths, massless, levels), left is None and right is None
    title = f"{inner.graph}, fusion {inner.fusion}, {'massless' if massless else 'massive'} flow"
    inputs = {**model_inputs(inner), "massless": bool(massless), "periodic": is_ring}
    if is_ring:
        spin = None if spin is None else whole_number("the spin", spin, -MOST_SPIN, MOST_SPIN)
        theory = on_ring(inner.graph, inner.coset, bool(massless))
        inputs |= {"spin": spin, "title": title + f", spin {spin}" * (spin is not None)}
    elif massless or spin is not None:
        cause = "no massless flow is known here on a strip" if massless else "a strip has no spin"
        raise InputError(cause, "leave the boundaries out, to take a ring")
    else:
        ends = conformal_boundary(inner, "left", left), conformal_boundary(inner, "right", right)
        theory = _of_strip(inner, *ends)
        inputs |= {"left": str(ends[0]), "right": str(ends[1])}
        inputs["title"] = f"{title}, {ends[0]} | {ends[1]}"

    with (
        failure_of(TBA, levels, "take a smaller graph"),
        progress_bar("lengths", progress) as report,
    ):
        found, states = TBA.bulk_flow(BulkProblem(theory, wanted, levels, spin), report)
        ground = TBA.bulk_flow(BulkProblem(theory, wanted, 1, 0), silent)[0] if spin else found
    charge = -12 * (2 - is_ring) * ground.energies.min(axis=1)
    energies, errors, spins, slopes = _lowest(found, levels)
    first, last = ends_of(inner, theory, levels, spin)
    curves = partial(_curves, theory, states, levels)
    return BulkFlow(wanted, energies, errors, spins, slopes, charge, first, last, inputs, curves)
