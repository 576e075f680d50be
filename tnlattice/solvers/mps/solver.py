"""The solver "mps": hundreds of faces at any ξ, to a given accuracy."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from tnlattice._arrays import Array, is_traced, known
from tnlattice._errors import Error
from tnlattice.lattice.angles import SAME_ANGLE, Angles
from tnlattice.lattice.rows import Row
from tnlattice.lattice.summands import conformal_form
from tnlattice.machine.memory import gigabytes, host_budget
from tnlattice.solvers.mps import tuning
from tnlattice.solvers.mps.answer import Answer, answer_of
from tnlattice.solvers.mps.mpo import mpo_of
from tnlattice.solvers.mps.room import bytes_needed
from tnlattice.solvers.mps.stand_ins import fused
from tnlattice.solvers.mps.strips import exact_levels, solved_parts, strips_of, task_for
from tnlattice.solvers.protocol import (
    DeclinedError,
    Derivatives,
    Found,
    Obstacle,
    Offer,
    Problem,
    Refusal,
    Solver,
    StripSolver,
    Traits,
)
from tnlattice.transfer.networks import has_pole
from tnlattice.transfer.sectors import LONGEST_ROW


def _untraced(problem: Problem) -> Problem:
    return replace(problem, row=Row(problem.row.layout, jax.tree.map(known, problem.row.given)))


def _differentiable(problem: Problem, answer: Answer, angles: Sequence[Array]) -> Found:
    found, slopes = answer

    @jax.custom_jvp
    def change(*_: Array) -> Array:
        """Of the complex energies: zero, but for its derivative."""
        return jax.numpy.zeros(len(slopes), complex)

    @change.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        return change(*primals), slopes @ jax.numpy.stack(tangents)

    moved = change(*angles)
    own = moved if np.iscomplexobj(found.eigenvalues) else moved.real
    return found._replace(
        eigenvalues=found.eigenvalues + own
        if problem.row.is_chain
        else found.eigenvalues * (1 - own),
        energies=found.energies + moved.real,
        gaps=found.gaps + (moved - moved[0]).real,
    )


def _asymmetry(problem: Problem, wants_states: bool) -> str | None:
    row = problem.row
    for strip in strips_of(row):
        ends = zip((strip.left, strip.right), row.boundaries, strict=True)
        for summand, boundary in (x for x in ends if len(x[0].columns) > 1):
            if wants_states or not (
                summand.is_superpartner and conformal_form(row.model, boundary)
            ):
                return f"the two columns of {boundary} make the operator non-symmetric"
        guide = task_for(problem, fused(row, strip)).guide
        if not mpo_of(guide.network, guide.angles).is_real:
            return "the operator is not symmetric at this complex ξ"
    return None


def _obstacle(problem: Problem) -> Refusal | None:
    row, traced = problem.row, is_traced(*problem.row.angles.flat())
    if row.is_ring:
        return Refusal(Obstacle.RING, "it has no rings")
    if problem.tolerance is not None:
        return Refusal(Obstacle.TOLERANCE, "it has an accuracy, and no tolerance for residuals")
    if problem.order > 1:
        return Refusal(Obstacle.DERIVATIVES, "it has first derivatives only")
    if any(known(x) is None for x in jax.tree.leaves(row.given)):
        return Refusal(Obstacle.TRACE, "it chooses its bond as it runs, outside jit and vmap")
    row = (problem := _untraced(problem)).row
    is_default_mu = np.abs(row.angles.mu - row.model.default_mu) <= 100 * SAME_ANGLE
    if not (row.in_conformal_regime() and is_default_mu):
        return Refusal(Obstacle.ANGLES, "it needs μ = pλ, rows of level p and real 0 < u < λ")
    if row.size > LONGEST_ROW:
        return Refusal(Obstacle.LARGE, f"it takes up to {LONGEST_ROW} faces")
    if cause := _asymmetry(problem, traced or problem.vectors or bool(problem.partials.order)):
        return Refusal(Obstacle.ANGLES, cause)
    if problem.levels > tuning.MOST_LEVELS:
        return Refusal(Obstacle.LEVELS, f"it gives up to {tuning.MOST_LEVELS} levels")
    return None


class MpsSolver:
    name = "mps"
    traits = Traits(is_exact=False, holds_vectors=False)

    def __init__(self, solve_strip: StripSolver, exact: Sequence[Solver]) -> None:
        """The `exact` solvers vouch for its errors and for completeness, where they can."""
        self._solve_strip, self._exact = solve_strip, exact

    def assess(self, problem: Problem) -> Offer | Refusal:
        """Its memory is that of the first bond. The memory that is free caps the later ones."""
        if refusal := _obstacle(problem):
            return refusal
        row = (problem := _untraced(problem)).row
        task = task_for(problem, fused(row, strips_of(row)[0]))
        needed, likely = (bytes_needed(task, x) for x in (tuning.FIRST_BOND, tuning.LIKELY_BOND))
        if needed > (free := host_budget()).bytes:
            cause = f"matrix product states need at least {gigabytes(needed)} here and {free}"
            return Refusal(Obstacle.MEMORY, cause)
        return Offer(tuning.SECONDS_PER_FACE * task.size, needed, likely <= free.bytes)

    def _answer(self, problem: Problem, places: Sequence[int]) -> Answer:
        with jax.core.eval_context():
            parts = solved_parts(problem, exact_levels(problem, self._exact), self._solve_strip)
            return answer_of(problem, parts, places)

    def solve_batch(self, problems: Sequence[Problem], width: int) -> list[Found | None]:
        """Each point starts from the last."""
        results, last = list[Found | None](), None
        for problem in problems:
            try:
                own = replace(problem, start=last.states if last else None, is_followed=True)
                last = None if has_pole(problem.row) else self.solve(own)
            except (DeclinedError, Error):
                last = None
            results.append(last and last._replace(states=None))
        return results

    def solve(self, problem: Problem) -> Found:
        angles: Angles = problem.row.angles
        if traced := {n: x for n, x in enumerate(angles.flat()) if is_traced(x)}:
            answer = self._answer(_untraced(problem), list(traced))
            return _differentiable(problem, answer, list(traced.values()))
        places = [x for x in problem.partials.places if x is not None]
        found, slopes = self._answer(problem, places)
        if not problem.partials.order:
            return found
        by_place: dict = dict(zip(places, slopes.real.T, strict=True))
        columns = [by_place.get(x, np.zeros(len(slopes))) for x in problem.partials.places]
        table = Derivatives(np.stack(columns, axis=1), None)
        return found._replace(of_energies=table, of_gaps=table.from_lowest())
