"""The solver "tba": levels at any size, for conformal boundaries."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from tnlattice._arrays import Array, is_traced, namespace
from tnlattice._errors import InputError
from tnlattice.lattice.rows import Row
from tnlattice.lattice.summands import conformal_form
from tnlattice.machine.threads import one_blas_thread
from tnlattice.report.progress import Report
from tnlattice.solvers.protocol import (
    DeclinedError,
    Found,
    Obstacle,
    Offer,
    Problem,
    Refusal,
    Traits,
    ranking,
)
from tnlattice.solvers.tba.energies import free_energy
from tnlattice.solvers.tba.equations import LostError
from tnlattice.solvers.tba.pieces import free_columns
from tnlattice.solvers.tba.selection import Level, lowest_in_the_limit, lowest_levels
from tnlattice.solvers.tba.states import Precise
from tnlattice.solvers.tba.towers import TooSmallError

LARGEST_SIZE = 10**30
_SAME_LEVEL = 1e-9
# The towers are kept between solves, and are not made to grow on two threads at once.
_towers_in_use = threading.RLock()


def _without_u(row: Row) -> Row:
    return Row(row.layout, row.given._replace(u=None))


@contextmanager
def _on_the_host(row: Row) -> Iterator[None]:
    try:
        with _towers_in_use, one_blas_thread(), jax.core.eval_context():
            yield
    except LostError as error:
        cause = f"the functional equations cannot prove these levels ({error})"
        raise DeclinedError(Obstacle.FAILED, cause) from None


def proven_levels(row: Row, count: int, report: Report) -> tuple[list[Level], list[Precise]]:
    """The lowest levels of the row and perhaps a few more, and each one solved."""
    u = row.angles.u
    # The order of the levels changes smoothly between the Hamiltonian and the isotropic point.
    angles = [None, row.model.lam / 2] if is_traced(u) else [None if row.is_chain else float(u)]
    solved: list[Precise] = []
    with _on_the_host(row):
        for level in (levels := lowest_levels(_without_u(row), count, angles, report)):
            report(len(solved), len(levels))
            solved.append(level.state.precise(float(row.size)))
    return levels, solved


class LimitingLevel(NamedTuple):
    sign: int
    solved: dict[int, Precise]  # by size


def limiting_levels(
    row: Row, count: int, sizes: Sequence[int], fewest: int, report: Report
) -> list[LimitingLevel]:
    """The lowest levels at N = ∞ and a few more, at the `fewest` or more sizes past the seeds."""
    found: list[LimitingLevel] = []
    with _on_the_host(row):
        try:
            levels = lowest_in_the_limit(_without_u(row).resized(sizes[-fewest]), count, report)
        except TooSmallError:
            raise InputError(
                "the largest size is too large for an exact solve, and the others too small for "
                "the functional equations: leave the sizes out"
            ) from None
        past = [size for size in sizes if size > max(x.state.seed_size for x in levels)]
        for level in levels:
            report(len(found), len(levels))
            found.append(
                LimitingLevel(level.sign, {x: level.state.precise(float(x)) for x in past})
            )
    return found


def _corrections(row: Row, solved: Sequence[Precise], u: Array | None) -> Array:
    return namespace(u).stack([x.density.energy(row.model.coxeter, u) for x in solved])


def _partials(problem: Problem, solved: Sequence[Precise], order: Array) -> tuple[Array, Array]:
    row = problem.row

    def energies(u: Array) -> Array:
        return free_energy(row.model, free_columns(row, row.size), u) + _corrections(row, solved, u)

    first = jax.jacfwd(energies)
    both = jax.jit(lambda u: (first(u), jax.jacfwd(first)(u)))(row.angles.u)
    slopes, curvatures = (np.asarray(x)[order] for x in both)
    return slopes[:, None], curvatures[:, None, None]


class TbaSolver:
    name = "tba"
    traits = Traits(is_exact=True, holds_vectors=False, has_batches=True)

    def assess(self, problem: Problem) -> Offer | Refusal:
        row, angles = problem.row, problem.row.angles
        if row.is_ring:
            return Refusal(Obstacle.RING, "it has no rings")
        if problem.vectors:
            return Refusal(Obstacle.STATES, "it gives no states")
        if is_traced(angles.mu, *angles.left, *angles.right) or {*problem.partials.names} - {"u"}:
            return Refusal(Obstacle.DERIVATIVES, "it has derivatives in u alone")
        known = _without_u(row) if is_traced(angles.u) and angles.u.dtype.kind != "c" else row
        if not known.in_conformal_regime():
            return Refusal(Obstacle.ANGLES, "it needs μ = pλ, rows of level p and real 0 < u < λ")
        if not all(conformal_form(row.model, end) for end in row.boundaries):
            return Refusal(Obstacle.ANGLES, "it needs each ξ at its conformal value")
        if row.size > LARGEST_SIZE:
            return Refusal(Obstacle.LARGE, "its largest size is 10^30")
        return Offer(0.01 * problem.levels * row.model.coxeter**2, 5e8)

    def solve_batch(self, problems: Sequence[Problem], width: int) -> list[Found | None]:
        return [None for _ in problems]

    def solve(self, problem: Problem) -> Found:
        row, u = problem.row, None if problem.row.is_chain else problem.row.angles.u
        (levels, solved), xp = proven_levels(row, problem.levels, problem.report), namespace(u)
        corrections, signs = _corrections(row, solved, u), np.array([x.sign for x in levels])
        in_strip = xp.asarray(u is None or (u > 0) & (u < row.model.lam))
        corrections = corrections * xp.where(in_strip, 1, np.nan)
        is_negative = (signs < 0) & (not row.is_chain)
        order = ranking(corrections / row.gap_unit(), is_negative, _SAME_LEVEL)[: problem.levels]
        ranked = partial(xp.take, indices=order)
        corrections, errors = ranked(corrections), ranked(np.array([x.error for x in solved]))
        energies = free_energy(row.model, free_columns(row, row.size), u) + corrections
        with np.errstate(over="ignore"):
            eigenvalues = energies if row.is_chain else ranked(signs) * xp.exp(-energies)
        found = Found(
            eigenvalues=eigenvalues,
            energies=energies,
            gaps=corrections - corrections[0],
            errors=(errors + errors[0]) * (np.arange(len(order)) > 0) * row.gap_unit(),
            residuals=ranked(np.array([x.mismatch for x in levels])),
            sectors=ranked(np.array([x.block for x in levels])),
            converged=in_strip,
            applications=np.zeros((), int),
        )
        if not problem.partials.names:
            return found
        first, second = _partials(problem, solved, order)
        return found._replace(first=first, second=second if problem.partials.order == 2 else None)
