"""The levels of a flow, from those of single coset boundaries against the vacuum."""

from collections import Counter
from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from tnlattice.cft._coset import Label
from tnlattice.cft._torus import TwistedTorus, charge_counts, fused, partner
from tnlattice.lattice.boundaries import FixedPoint
from tnlattice.lattice.model import Model
from tnlattice.lattice.summands import Conformal, terms_of
from tnlattice.scaling.flow_curves import FlowCurve, FlowCurves, one_or_pair
from tnlattice.solvers.continuum import Curves, FlowState, FlowTerm
from tnlattice.solvers.pooling import ranking


class DirectSum(NamedTuple):
    terms: list[FlowTerm]
    # A fixed-point boundary, or one sublattice, has half of each pair of levels. Of the zero modes,
    # which stay at 0, it has half of their number plus this excess. None stands for all levels.
    excess: int | None = None
    momenta: Sequence[float] = ()  # on a ring, of each term

    def levels_for(self, count: int) -> int:
        return count if self.excess is None else 2 * count + abs(self.excess)


def of_strip(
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
    return [FlowTerm(*x) for x in found.items()]


def of_ring(torus: TwistedTorus, column: int, sublattice: str | None) -> list[FlowTerm]:
    """At infinite size the column stands beside one edge, and the other stays conformal."""
    return [
        FlowTerm(own, n, other, min(x, partner(torus.coset.g, x)) if sublattice else x)
        for x in charge_counts(torus.graph, torus.braid)
        for (other, own), n in torus.label_pairs(x, column).items()
    ]


class Levels(NamedTuple):
    """[scale, level]."""

    energies: np.ndarray
    errors: np.ndarray
    spins: np.ndarray
    terms: np.ndarray


def lowest(whole: DirectSum, found: Curves, count: int) -> Levels:
    table = Levels(found.energies, found.errors, 2 * found.shifts - found.energies, found.terms)
    places = []
    charges = np.array([x.charges for x in whole.terms])
    momenta = np.array(whole.momenta or np.zeros(len(charges)))
    for energies, errors, spins, terms in zip(*table, strict=True):
        own = np.flatnonzero(np.isfinite(energies))
        zeros, excess = own[np.abs(energies[own]) <= errors[own]], whole.excess or 0
        own = np.append(own, zeros[:excess]) if excess >= 0 else np.setdiff1d(own, zeros[:-excess])
        rounded = np.round(spins[own], 6)
        labels = np.abs(rounded), -rounded, *charges[terms[own]].T, momenta[terms[own]]
        order = own[ranking(energies[own], np.ones(len(own)), 2 * errors[own].max(), *labels)]
        places.append(order[:: 1 if whole.excess is None else 2][:count])
    return Levels(*(np.take_along_axis(x, np.array(places), 1) for x in table))


def curves_of(
    whole: DirectSum,
    states: Callable[[], list[FlowState]],
    grounds: Sequence[float],
    ground: np.ndarray,
) -> FlowCurves:
    """As gaps. `grounds` has the lowest exponents at the two ends."""
    alike: dict[object, list[FlowState]] = {}
    for state in sorted(states(), key=lambda x: (round(x.start, 9), round(x.end, 9), *x[4:])):
        alike.setdefault((*state[4:], whole.terms[state.term].charges), []).append(state)
    kept, excess = list[FlowState](), whole.excess
    for copies in alike.values():
        count = len(copies)
        if excess is not None:
            own = (
                int(np.clip(excess, -count, count)) if copies[0].start == copies[0].end == 0 else 0
            )
            count, excess = (count + own) // 2, excess - own
        kept += copies[:count]

    def curve(state: FlowState) -> FlowCurve:
        start, end = (np.round(np.subtract((state.start, state.end), grounds), 14) + 0.0).tolist()
        first, last = map(one_or_pair, (state.ultraviolet, state.infrared))
        return FlowCurve(state.energies - ground, start, end, first, last)

    return FlowCurves(map(curve, kept))
