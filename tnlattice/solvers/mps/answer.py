"""The levels of all strips as one spectrum, with their derivatives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnlattice._errors import ConvergenceError
from tnlattice.solvers.mps.interface import MpsDetails
from tnlattice.solvers.mps.levels import slopes_of
from tnlattice.solvers.mps.states import MatrixProducts
from tnlattice.solvers.mps.strips import Part
from tnlattice.solvers.pooling import ranking, same_level
from tnlattice.solvers.protocol import Copies, Found, Problem

_SAME_PHASE = 1e-7


class _Pool(NamedTuple):
    """Every level in hand, of every strip."""

    energies: np.ndarray
    phases: np.ndarray
    errors: np.ndarray
    discarded: np.ndarray
    bonds: np.ndarray
    blocks: np.ndarray
    places: np.ndarray  # in the block


def _of_part(part: Part) -> _Pool:
    outcome, states = part.outcome, part.outcome.solved.states
    spares = np.full(states.levels - len(outcome.errors), outcome.errors.max())
    return _Pool(
        energies=outcome.levels.energies + part.stand_in.shift,
        phases=outcome.levels.phases * part.stand_in.phase,
        errors=np.append(outcome.errors, spares) * part.task.unit,
        discarded=np.full(states.levels, outcome.discarded),
        bonds=np.full(states.levels, states.bond_dimension),
        blocks=np.full(states.levels, part.block),
        places=np.arange(states.levels),
    )


class Answer(NamedTuple):
    found: Found
    slopes: np.ndarray  # [level, place]: complex


@np.errstate(over="ignore", invalid="ignore")
def _eigenvalues(energies: np.ndarray, phases: np.ndarray) -> np.ndarray:
    is_real = np.abs(phases.imag).max() < _SAME_PHASE
    return np.exp(-energies) * (np.sign(phases.real) if is_real else phases)


def _slopes(problem: Problem, part: Part, places: Sequence[int], same: np.ndarray) -> np.ndarray:
    """[level, place]. The copies of a level part into branches, which come by rising slope."""
    states, angles = part.outcome.solved.states, problem.row.angles
    blocks = [slopes_of(part.task.network, angles, states, x) for x in places]
    found = np.reshape([np.diag(x) for x in blocks], (len(places), states.levels)).T
    for copies in (x for x in np.unique(same, axis=0) if x.sum() > 1 and places):
        own = np.array(blocks)[:, copies][:, :, copies]
        # A complex ξ moves along its flow, where the slopes are imaginary.
        along = np.average(own.real + own.imag, axis=0, weights=np.cos(np.arange(len(own)) / 4))
        turn = np.linalg.eigh(along)[1]
        turned = turn.T @ own @ turn
        found[copies] = np.einsum("pii->ip", turned)
        if np.abs(np.triu(turned, 1)).max() > np.sqrt(part.task.accuracy) * (1 + abs(own).max()):
            found[copies] = np.nan
    return found


def answer_of(problem: Problem, parts: Sequence[Part], places: Sequence[int]) -> Answer:
    """With derivatives in the angles at these `places`."""
    row, pool = problem.row, _Pool(*map(np.concatenate, zip(*map(_of_part, parts), strict=True)))
    rising = np.argsort(pool.energies, kind="stable")[: problem.levels]
    # Every energy lies above the exact one, so the errors of two cancel in part in their gap.
    errors = np.maximum(pool.errors[rising], pool.errors[rising[0]])
    trouble = next((x.outcome.trouble for x in parts if x.outcome.trouble), "")
    if trouble and problem.strict:
        raise ConvergenceError(
            f"the scaled gaps are good to {errors.max() / row.gap_unit():.0e} only, as {trouble}",
            "ask for less accuracy or fewer levels; strict=False returns the result flagged",
        )
    # The energies keep their order, and copies share out their phases and blocks as elsewhere.
    task, energies = parts[0].task, pool.energies[rising]
    tie = min(pool.errors.max(), task.accuracy * task.unit)
    chosen = ranking(pool.energies, np.sign(pool.phases.real), tie, pool.blocks, pool.places)
    chosen = chosen[: problem.levels]
    same = same_level(pool.energies, pool.errors, np.angle(pool.phases), _SAME_PHASE)
    same &= pool.blocks[:, None] == pool.blocks
    blocks, solved = pool.blocks[chosen], {x.block: x.outcome.solved for x in parts}
    products = MatrixProducts(solved, blocks, pool.places[chosen])
    found = Found(
        eigenvalues=energies if row.is_chain else _eigenvalues(energies, pool.phases[chosen]),
        energies=energies,
        gaps=energies - energies[0],
        errors=np.where(np.arange(len(chosen)) > 0, errors, 0),
        residuals=pool.discarded[chosen],
        sectors=blocks,
        converged=np.asarray(not trouble),
        states=products if problem.vectors or problem.is_followed else None,
        copies=Copies(same[chosen].sum(axis=1), same[np.ix_(chosen, chosen)].argmax(axis=1)),
        details=MpsDetails(np.asarray(sum(x.outcome.steps for x in parts)), pool.bonds[chosen]),
    )
    own = (np.ix_(*[pool.blocks == x.block] * 2) for x in parts)
    tables = [_slopes(problem, x, places, same[y]) for x, y in zip(parts, own, strict=True)]
    if np.isnan(slopes := np.vstack(tables)[chosen]).any() and problem.strict:
        raise ConvergenceError(
            "the copies of a level split in another way along each angle", "vary one at a time"
        )
    return Answer(found, slopes)
