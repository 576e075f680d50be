"""Where each equation is imposed, and with what weight. The last are those of the holes."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from tnlattice._arrays import Array
from tnlattice.solvers.tba import norms, tuning
from tnlattice.solvers.tba.chain import Levels
from tnlattice.solvers.tba.equations import (
    Tame,
    Terms,
    at_half,
    bound_hole,
    common_zeros,
    factorisation,
    hole_phase,
    relation,
    sea,
    sides_at,
    tame_at,
    tameness,
    terms_at,
)
from tnlattice.solvers.tba.residuals import HOLES, Blocks, Rows, Sample
from tnlattice.solvers.tba.states import States

_STEP = 1e-6  # for the slope of a hole's phase, which is then good to 1e-10


class _Known(NamedTuple):
    one: Array
    value: Array


def _known(terms: _Known, own: Array) -> Array:
    return terms.one * own - terms.value


def _weighed(states: States, rows: Rows, usual: Array) -> Rows:
    """Each row is divided by the usual size of its terms, which makes its residual relative."""
    values = zip(rows.samples, rows.values(states.unknowns)[0], strict=True)
    # A guess that is not finite must not spoil the weights of the others.
    moduli = [(x.q, np.where(np.isfinite(y), np.abs(y), 0)) for x, y in values]
    sizes = [np.maximum(y.mean(axis=0), usual[q + 1]) for q, y in moduli]
    alone = np.eye(len(rows.terms))[:, :, None] * np.array(rows.terms)[:, None]
    parts = rows.equation(type(rows.terms)(*alone), *sizes)
    total = np.abs(parts).sum(axis=0)
    return rows._replace(
        weights=1 / (total if rows.mixing is None else (total * (rows.mixing.T != 0)).max(axis=1))
    )


def _sample(states: States, q: int, x: np.ndarray, holes: bool = True) -> Sample:
    if q not in states.chain.nodes:
        return Sample(q, None, None)
    return Sample(q, states.basis(q).table(x), x if holes and q == states.chain.p else None)


def _divided_difference(zeros: np.ndarray) -> np.ndarray:
    """Weights for values on a circle about 0. They hold however close the zeros lie (Opitz)."""
    count, radius = tuning.ZERO_CIRCLE
    steps = np.diag(zeros / radius) + np.eye(len(zeros), k=1) * tuning.ZERO_RANGE / radius
    of_powers = [np.linalg.matrix_power(steps, n)[0, -1] for n in range(count)]
    return np.fft.fft(of_powers) / count


def _at_zeros(states: States, q: int, side: int) -> Iterator[tuple[Rows, np.ndarray]]:
    """The factorisations whose values lie on the strip. A multiple zero has its derivatives too."""
    chain, (count, radius) = states.chain, tuning.ZERO_CIRCLE
    zeros, fixed = (common_zeros(x, q, side) for x in (chain, chain.anchor or chain))
    heights = np.abs(fixed.real + np.array([[-side / 2], [side]]))  # of t_q and of t_{q+1}
    rims = [[tuning.DIP + 0.5 if n == chain.p else 1] for n in (q, q + 1)]
    kept = np.flatnonzero((heights <= np.array(rims) + radius).all(axis=0))
    points, weights = [], []
    for n in kept:
        near = kept[(kept <= n) & (np.abs(fixed[kept] - fixed[n]) < radius)]
        circle = fixed[n] + radius * np.exp(2j * np.pi * np.arange(count) / count)
        points.append(circle if len(near) > 1 else zeros[near])
        weights.append(_divided_difference(zeros[near] - fixed[n]) if len(near) > 1 else [1])
    if points:
        x, half = -1j * np.concatenate(points), -0.5j * side
        places = zip((q, q + 1, q - 1, q + 2), (x - half, x + 2 * half, x, x + half), strict=True)
        samples = tuple(_sample(states, *place) for place in places)
        sides = sides_at(chain, q, side, x, -1j * np.repeat(fixed[kept], list(map(len, points))))
        yield Rows(factorisation, sides, samples, mixing=block_diag(*weights).T), x


def _rows_of(states: States, levels: Levels) -> Iterator[tuple[Rows, np.ndarray]]:
    """For levels that share a basis; each with its points."""
    chain, own = states.chain, states.basis(levels[0])
    contour = own.contour if states.is_real else np.concatenate([own.contour, own.contour.conj()])
    # In the sea t_p(x ± i) oscillates, and just outside it has the poles of the holes.
    axis = (
        own.contour.real[np.abs(own.contour.real) > chain.edge + 1 if own.is_sea else slice(None)]
        + 0j
    )

    sample = partial(_sample, states)
    terms, tame = terms_at(chain, levels, contour), tame_at(chain, levels, axis)
    half = np.array([0.5j])
    halves = at_half(chain, levels) if chain.is_strip else None
    for n, q in enumerate(levels):
        # The factors of the holes at x ± i/2 multiply to one.
        samples = [sample(q, contour + shift, holes=False) for shift in (0.5j, -0.5j)]
        samples += [sample(q + step, contour) for step in (1, -1)]
        yield Rows(relation, Terms(*(x[n] for x in terms)), tuple(samples)), contour
        samples = [sample(q, axis + shift) for shift in (0, 1j, -1j)]
        samples += [sample(q + step, axis) for step in (2, -2)]
        yield Rows(tameness, Tame(*(x[n] for x in tame)), tuple(samples)), axis
        if halves is not None:
            yield Rows(_known, _Known(np.ones(1), halves[n]), (sample(q, half),)), half


def rows_for(states: States, like: list[Rows] | None = None) -> list[Rows]:
    """With the weights of `like`, if that is given."""
    chain = states.chain
    groups = (chain.p,), tuple(q for q in chain.nodes if q != chain.p)
    found = [rows for levels in groups if levels for rows in _rows_of(states, levels)]
    for q, side in product(chain.nodes[:-1], (1,) if chain.is_strip else (1, -1)):
        found += _at_zeros(states, q, side)
    if like is not None:
        return [x._replace(weights=y.weights) for (x, _), y in zip(found, like, strict=True)]
    points = {x.tobytes(): x for _, x in found}  # most rows share theirs
    usual = {
        key: norms.usual_size(chain, tuple(range(-1, chain.g)), x) for key, x in points.items()
    }
    return [_weighed(states, rows, usual[x.tobytes()]) for rows, x in found]


def _tables_beside(states: States, x: np.ndarray) -> dict[int, Array]:
    """The bases of the levels p ± 1."""
    chain = states.chain
    beside = [q for q in (chain.p + 1, chain.p - 1) if q in chain.nodes]
    return dict.fromkeys(beside, states.basis(beside[0]).at(x)) if beside else {}


def _beside_holes(states: States) -> tuple[np.ndarray, np.ndarray]:
    """[state, slot]: where each hole's equation is imposed, and which holes are bound.

    B^N is a pure phase beside a real hole. If it is large above a hole, it is small below.
    """
    z, present = states.holes
    above = np.where(present, np.abs(sea(states.chain, z + 0.5j)), 1)
    is_raised, is_lowered = above > 1 / tuning.DYING_SEA, above < tuning.DYING_SEA
    return z + np.where(is_raised, -0.5j, 0.5j), is_raised | is_lowered


def _hole_residuals_at(
    states: States, x: np.ndarray, is_bound: np.ndarray, tables: dict[int, Array]
) -> np.ndarray:
    values = [(y @ states.coefficients[q - 1][..., None])[..., 0] for q, y in tables.items()]
    above, below, *_ = *values, np.ones(()), np.ones(())
    flat = terms_at(states.chain, (states.chain.p,), x.ravel())
    terms = Terms(*(y.reshape(x.shape) for y in flat))
    found = hole_phase(terms, above, below)
    if is_bound.any():
        found = np.where(is_bound, bound_hole(terms, above, below, sea(states.chain, x)), found)
    return np.where(states.holes.present, found, 0)


def hole_residuals(states: States) -> np.ndarray:
    """[state, slot]."""
    x, is_bound = _beside_holes(states)
    return _hole_residuals_at(states, x, is_bound, _tables_beside(states, x))


def hole_jacobian(states: States) -> Blocks:
    present, (middle, is_bound) = states.holes.present, _beside_holes(states)
    x = np.add.outer([_STEP, -_STEP], middle)
    ahead, behind = _hole_residuals_at(states, x, is_bound, tables := _tables_beside(states, x))
    slopes = np.where(present, np.log(np.exp(ahead - behind)) / (2 * _STEP), 1)
    blocks: Blocks = {HOLES: slopes[:, None] * np.eye(slopes.shape[1])}
    in_logs = np.where(is_bound, sea(states.chain, middle) - (ahead + behind) / 2, 1)  # of t_{p±1}
    for q, both in tables.items():
        table = both.mean(axis=0)
        values = np.einsum("spf,sf->sp", table, states.coefficients[q - 1])
        blocks[q] = (table * np.where(present, in_logs / values, 0)[..., None]).swapaxes(1, 2)
    return blocks


def residuals(states: States, system: list[Rows]) -> Array:
    """[state, equation]: each of the rows in turn, and last the holes."""
    return np.hstack([*(x.residuals(states.unknowns) for x in system), hole_residuals(states)])


def jacobian(states: States, system: list[Rows]) -> list[Blocks]:
    """In the order of the `residuals`."""
    return [*(x.jacobian(states.unknowns) for x in system), hole_jacobian(states)]
