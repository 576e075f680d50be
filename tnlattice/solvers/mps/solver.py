"""The solver "mps": hundreds of faces at any ξ, to a given accuracy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from tnlattice._arrays import Array, is_traced, known
from tnlattice._errors import ConvergenceError
from tnlattice.lattice.angles import SAME_ANGLE, Angles
from tnlattice.lattice.blocks import Strip
from tnlattice.lattice.rows import Row
from tnlattice.lattice.summands import conformal_form
from tnlattice.machine.devices import on_host
from tnlattice.machine.memory import gigabytes, host_budget
from tnlattice.machine.threads import one_blas_thread
from tnlattice.solvers.mps.chain import ends_of
from tnlattice.solvers.mps.levels import slopes_of
from tnlattice.solvers.mps.refinement import Outcome, Task, refine
from tnlattice.solvers.mps.stand_ins import StandIn, bound_state_gap, has_two_columns, stand_in_for
from tnlattice.solvers.mps.states import MatrixProducts
from tnlattice.solvers.protocol import (
    DeclinedError,
    Found,
    Obstacle,
    Offer,
    Problem,
    Refusal,
    StripSolver,
    Traits,
    ranking,
)
from tnlattice.transfer.networks import DoubleRowNetwork, network_of
from tnlattice.transfer.sectors import LONGEST_ROW

DEFAULT_ACCURACY, MOST_LEVELS = 1e-6, 100
_SAME_LEVEL = 1e-9
_LIKELY_GROWTH = 4  # of the bond, from the first to the one that gives the default accuracy


def _strips(row: Row) -> list[Strip]:
    return [x for x in row.layout.blocks.values() if isinstance(x, Strip)]


def _task(problem: Problem, stand_in: StandIn) -> Task:
    row = problem.row
    network = network_of(row.layout, stand_in.strip)
    assert isinstance(network, DoubleRowNetwork)
    is_alone = len(row.layout.blocks) == 1
    return Task(
        network=network,
        angles=stand_in.angles,
        levels=min(problem.levels, network.space.dim),
        unit=float(row.gap_unit()),
        accuracy=problem.accuracy or DEFAULT_ACCURACY,
        is_alone=is_alone,
    )


class _Part(NamedTuple):
    stand_in: StandIn
    task: Task
    outcome: Outcome


def _solved_parts(problem: Problem, solve_strip: StripSolver) -> list[_Part]:
    row, parts = problem.row, []
    before = problem.start.products if problem.start else None
    starts = before.strips if isinstance(before, MatrixProducts) else None
    for block, strip in enumerate(_strips(row)):
        stand_in = stand_in_for(row, strip, solve_strip)
        task = _task(problem, stand_in)
        outcome = stand_in.reach > 0 and refine(
            task, starts[block] if starts else None, problem.report
        )
        if not outcome:
            raise _hidden_levels()
        parts.append(_Part(stand_in, task, outcome))
    return parts


def _hidden_levels() -> DeclinedError:
    return DeclinedError(
        Obstacle.FAILED,
        "it could miss a level, as a boundary has a low one of its own (ξ is near a pole, or N is "
        "small)",
    )


class _Pool(NamedTuple):
    """Every level of every strip, spare ones too."""

    energies: np.ndarray
    phases: np.ndarray
    errors: np.ndarray  # scaled
    blocks: np.ndarray
    places: np.ndarray


def _pooled(parts: Sequence[_Part]) -> _Pool:
    pools = [
        _Pool(
            x.outcome.levels.energies + x.stand_in.shift,
            x.outcome.levels.phases * x.stand_in.phase,
            np.full(count := x.outcome.solved.states.levels, x.outcome.error),
            np.full(count, block),
            np.arange(count),
        )
        for block, x in enumerate(parts)
    ]
    return _Pool(*map(np.concatenate, zip(*pools, strict=True)))


class _Solution(NamedTuple):
    found: Found
    slopes: np.ndarray  # [level, place]: complex; each copy of a level has their mean


def _solution(problem: Problem, places: Sequence[int], solve_strip: StripSolver) -> _Solution:
    row, unit = problem.row, float(problem.row.gap_unit())
    # Its steps are small and the host decides between them, so a card would only wait.
    with on_host(), one_blas_thread(), jax.core.eval_context():
        parts = _solved_parts(problem, solve_strip)
        pool = _pooled(parts)
        slopes = np.zeros((len(pool.energies), len(places)), complex)
        for column, place in enumerate(places):
            slopes[:, column] = np.concatenate(
                [
                    slopes_of(x.task.network, row.angles, x.outcome.solved.states, place)
                    for x in parts
                ]
            )
    chosen = ranking(pool.energies / unit, pool.phases.real < 0, _SAME_LEVEL)[: problem.levels]
    energies, errors = (
        pool.energies[chosen],
        np.maximum(pool.errors[chosen], pool.errors[chosen[0]]),
    )
    for part in parts:
        if (
            energies[-1]
            > part.outcome.levels.energies[0] + part.stand_in.shift + part.stand_in.reach
        ):
            raise _hidden_levels()
    trouble = next((x.outcome.trouble for x in parts if x.outcome.trouble), "")
    if trouble and problem.strict:
        raise ConvergenceError(
            f"the scaled gaps are good to {pool.errors.max():.0e} only, as {trouble}: ask for less "
            "accuracy or fewer levels; strict=False returns the result flagged"
        )
    same = np.abs(energies[:, None] - pool.energies) <= (errors[:, None] + _SAME_LEVEL) * unit
    same &= np.abs(pool.phases[chosen, None] - pool.phases) < 1
    blocks = pool.blocks[chosen]
    products = MatrixProducts([x.outcome.solved for x in parts], blocks, pool.places[chosen])
    found = Found(
        eigenvalues=energies if row.is_chain else _eigenvalues(energies, pool.phases[chosen]),
        energies=energies,
        gaps=energies - energies[0],
        errors=errors * unit * (np.arange(len(chosen)) > 0),
        residuals=np.array([parts[x].outcome.discarded for x in blocks]),
        sectors=blocks,
        converged=np.asarray(not trouble),
        applications=np.asarray(sum(x.outcome.steps for x in parts)),
        products=products if problem.vectors else None,
        copies=(same & (blocks[:, None] == pool.blocks)).sum(axis=1),
    )
    return _Solution(found, same @ slopes / same.sum(axis=1, keepdims=True))


@np.errstate(over="ignore", invalid="ignore")
def _eigenvalues(energies: np.ndarray, phases: np.ndarray) -> np.ndarray:
    is_real = np.abs(phases.imag).max() < 1e-9
    return np.exp(-energies) * (np.sign(phases.real) if is_real else phases)


def _untraced(problem: Problem) -> Problem:
    return replace(problem, row=Row(problem.row.layout, jax.tree.map(known, problem.row.given)))


def _differentiable(problem: Problem, solve_strip: StripSolver) -> Found:
    angles = problem.row.angles.flat()
    places = [n for n, x in enumerate(angles) if is_traced(x)]
    found, slopes = _solution(_untraced(problem), places, solve_strip)

    @jax.custom_jvp
    def change(*_: Array) -> Array:
        """Of the complex energies: zero, but for its derivative."""
        return jax.numpy.zeros(len(slopes), complex)

    @change.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        return change(*primals), slopes @ jax.numpy.stack(tangents)

    moved = change(*(angles[n] for n in places))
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
    for strip in _strips(row):
        ends = zip((strip.left, strip.right), row.boundaries, strict=True)
        for summand, boundary in (x for x in ends if len(x[0].columns) > 1):
            if wants_states or not (
                summand.is_superpartner and conformal_form(row.model, boundary)
            ):
                return f"the two columns of {boundary} make the Hamiltonian non-symmetric"
        if has_two_columns(strip):
            strip = replace(
                strip,
                left=replace(strip.left, columns=strip.left.columns[:1]),
                right=replace(strip.right, columns=strip.right.columns[:1]),
            )
        try:
            if not all(end.term.is_symmetric for end in ends_of(strip, row.angles)):
                return "the Hamiltonian is not symmetric at this complex ξ"
        except ZeroDivisionError:
            return "the Hamiltonian has a pole at this ξ"
    return None


def _obstacle(problem: Problem) -> Refusal | None:
    row, traced = problem.row, is_traced(*problem.row.angles.flat())
    if row.is_ring:
        return Refusal(Obstacle.RING, "it has no rings")
    if problem.order > 1:
        return Refusal(Obstacle.DERIVATIVES, "it has first derivatives only")
    if any(known(x) is None for x in jax.tree.leaves(row.given)):
        return Refusal(Obstacle.TRACE, "it chooses its bond as it runs, outside jit and vmap")
    row = (problem := _untraced(problem)).row
    is_default_mu = np.abs(row.angles.mu - row.model.default_mu) <= 100 * SAME_ANGLE
    if not (row.in_conformal_regime() and is_default_mu):
        return Refusal(Obstacle.ANGLES, "it needs μ = pλ, rows of level p and real 0 < u < λ")
    if cause := _asymmetry(problem, traced or problem.vectors or bool(problem.partials.names)):
        return Refusal(Obstacle.ANGLES, cause)
    if problem.levels > MOST_LEVELS:
        return Refusal(Obstacle.LEVELS, f"it gives up to {MOST_LEVELS} levels")
    if row.size > LONGEST_ROW:
        return Refusal(Obstacle.LARGE, f"it takes up to {LONGEST_ROW} faces")
    return None


class MpsSolver:
    name = "mps"
    traits = Traits(is_exact=False, holds_vectors=False, has_batches=False)

    def __init__(self, solve_strip: StripSolver) -> None:
        self._solve_strip = solve_strip

    def assess(self, problem: Problem) -> Offer | Refusal:
        """Its memory is that of the first bond. Each wider one is weighed when it is needed."""
        if refusal := _obstacle(problem):
            return refusal
        row = (problem := _untraced(problem)).row
        stand_ins = [StandIn(x, row.angles) for x in _strips(row)]
        task = _task(problem, stand_ins[0])
        count = task.with_spares(task.levels)
        needed = task.bytes_needed(task.first_bond(count), count)
        if needed > (free := host_budget()).bytes:
            cause = f"matrix product states need at least {gigabytes(needed)} here and {free}"
            return Refusal(Obstacle.MEMORY, cause)
        reach = np.inf if row.is_chain else min(bound_state_gap(row, x) for x in stand_ins)
        has_room = task.bytes_needed(_LIKELY_GROWTH * task.first_bond(count), count) <= free.bytes
        is_sure = has_room and reach > (task.levels + 1) * task.unit
        return Offer(0.1 * task.size, needed, is_sure)

    def solve_batch(self, problems: Sequence[Problem], width: int) -> list[Found | None]:
        return [None for _ in problems]

    def solve(self, problem: Problem) -> Found:
        angles: Angles = problem.row.angles
        if is_traced(*angles.flat()):
            return _differentiable(problem, self._solve_strip)
        named = [x for x in problem.partials.names if x in angles.places()]
        found, slopes = _solution(problem, [angles.places()[x] for x in named], self._solve_strip)
        if not problem.partials.names:
            return found
        by_name = dict(zip(named, slopes.real.T, strict=True))
        columns = [by_name.get(x, np.zeros(len(slopes))) for x in problem.partials.names]
        return found._replace(first=np.stack(columns, axis=1))
