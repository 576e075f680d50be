"""Where each equation is imposed, and with what weight."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import block_diag

from tnlattice._duals import Numbers
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.basis import Basis
from tnlattice.solvers.tba.discretisation.residual import Collocated, Discretised, Sample, sampled
from tnlattice.solvers.tba.discretisation.states import States, rims_of
from tnlattice.solvers.tba.discretisation.unknowns import hole_points
from tnlattice.solvers.tba.problem import equations
from tnlattice.solvers.tba.problem.norms import Known, Levels, fixed_norm, known_of, usual_size


def _sample(states: States, q: int, x: np.ndarray, has_holes: bool = True) -> Sample | None:
    system = states.system
    if q not in system.nodes:
        return None
    w = hole_points(system.geometry, x) if has_holes and q in system.drive.nodes else None
    return Sample(q, x, states.basis(q).table(x), w, fixed_norm(known_of(system), q, x))


def _on_contour(states: States, basis: Basis, levels: Levels) -> Iterator[Collocated]:
    x, sample = basis.contour, partial(_sample, states)
    x = x if states.is_real else np.concatenate([x, x.conj()])
    # The factors of the holes at x ± i/2 multiply to one.
    samples = tuple(
        (*(sample(q, x + y, False) for y in (0.5j, -0.5j)), sample(q + 1, x), sample(q - 1, x))
        for q in levels
    )
    yield Collocated(equations.relation, equations.relation_terms, levels, x, samples)
    if not len(x := basis.axis):
        return
    samples = tuple(
        (*(sample(q, x + y) for y in (0, 1j, -1j)), sample(q + 2, x), sample(q - 2, x))
        for q in levels
    )
    yield Collocated(
        equations.tameness, equations.tameness_terms, levels, x, samples, is_real=states.is_real
    )


def _at_identity(states: States) -> Iterator[Collocated]:
    if len(x := np.array(states.system.geometry.identity_points)):
        levels = tuple(states.system.nodes)
        samples = tuple((_sample(states, q, x),) for q in levels)
        yield Collocated(equations.identity, equations.identity_terms, levels, x, samples)


def _at_zeros(states: States, known: Known, q: int, side: int) -> Iterator[Collocated]:
    """The factorisations whose values lie on the strip, each as a residue on a circle.

    So the points can stay while a zero moves, and a multiple zero has its derivatives too.
    """
    zeros, radius = np.array(equations.common_zeros(known, q, side), complex), tuning.CIRCLE
    heights = np.abs(zeros.real + np.array([[-side / 2], [side]]))  # of t_q and of t_{q+1}
    rims = [[tuning.DIP + 0.5 if n in known.drive.nodes else 1] for n in (q, q + 1)]
    if not len(kept := np.flatnonzero((heights <= np.array(rims) + radius).all(axis=0))):
        return
    roots = np.exp(2j * np.pi * np.arange(count := tuning.CIRCLE_POINTS) / count)
    is_near = np.tril(np.abs(zeros[kept, None] - zeros[kept]) < radius / 2)
    centres, offsets = np.repeat(zeros[kept], count), np.tile(radius * roots, len(kept))

    def find_terms(known: Known, levels: Levels, x: Numbers) -> equations.Sides:
        own, share = equations.common_zeros(known, q, side), np.ones(len(x))
        for n, is_inside in zip(kept, np.repeat(is_near, count, axis=0).T, strict=True):
            share = share * np.where(is_inside, offsets / (1j * x - own[n]), 1)
        sides = equations.factorisation_terms(known, q, side, x, -1j * centres)
        return equations.Sides(*(y * share for y in sides))

    x, half = -1j * (centres + offsets), -0.5j * side
    places = zip((q, q + 1, q - 1, q + 2), (x - half, x + 2 * half, x, x + half), strict=True)
    samples = (tuple(_sample(states, *place) for place in places),)
    moments = [(tuning.ZERO_RANGE / radius / roots) ** (n - 1) / count for n in is_near.sum(axis=1)]
    yield Collocated(
        equations.factorisation, find_terms, (q,), x, samples, mixing=block_diag(*moments).T
    )


def _weighed(states: States, known: Known, own: Collocated) -> Collocated:
    """Each equation is divided by the usual size of its terms, so that its residual is relative."""
    usual, weights = usual_size(known, tuple(states.system.nodes), own.points), []

    def size(sample: Sample) -> np.ndarray:
        moduli = np.abs(sampled(known, states.unknowns, sample)[0])
        # A guess that is not finite must not spoil the weights of the others.
        mean = np.where(np.isfinite(moduli), moduli, 0).mean(axis=0)
        return np.maximum(mean, usual[sample.q - 1] * np.abs(sample.norm))

    for n, samples in enumerate(own.samples):
        sizes = [size(x) if x else 1 for x in samples]
        alone = np.eye(len(own.terms))[:, :, None] * np.array([x[n] for x in own.terms])[:, None]
        total = np.abs(own.equation(type(own.terms)(*alone), *sizes)).sum(axis=0)
        weights.append(total if own.mixing is None else (total * (own.mixing.T != 0)).max(axis=1))
    return own._replace(weights=1 / np.array(weights))


def discretised(states: States) -> Discretised:
    """The weights suit these states."""
    system, known = states.system, known_of(states.system)
    groups: dict[Basis, Levels] = {}
    for q in system.nodes:
        groups[states.basis(q)] = (*groups.get(states.basis(q), ()), q)
    found = [x for group in groups.items() for x in _on_contour(states, *group)]
    found += _at_identity(states)
    for q, side in product(system.nodes[:-1], (1,) if system.geometry.is_even else (1, -1)):
        found += _at_zeros(states, known, q, side)
    beside = {q + step for q in system.drive.nodes for step in (1, -1)} & {*system.nodes}
    return Discretised(
        known,
        tuple(_weighed(states, known, x.with_terms(known)) for x in found),
        {q: states.basis(q).functions for q in beside},
        rims_of(system, states.resolution),
    )
