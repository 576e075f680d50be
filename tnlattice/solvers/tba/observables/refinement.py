"""Energies and their derivatives, from finer and finer bases until two of them agree."""

import logging
from typing import NamedTuple

import jax
import numpy as np

from tnlattice.solvers.protocol import DeclinedError, Obstacle
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.holes import has_simple_holes
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.observables.energies import correction_of, scaled_energies, still
from tnlattice.solvers.tba.observables.reading import Observable, Reading, reading
from tnlattice.solvers.tba.problem.drives.protocol import Probe
from tnlattice.solvers.tba.solving.continuation import repeated
from tnlattice.solvers.tba.solving.newton import Solution, solved, solved_in_batches

_log = logging.getLogger(__name__)


def cannot_vouch(cause: str) -> DeclinedError:
    return DeclinedError(Obstacle.FAILED, f"it cannot vouch for these levels, as {cause}")


class Aim(NamedTuple):
    """Finer bases are taken until both are met."""

    error: float = tuning.GOOD_ENOUGH
    residual: float = np.inf

    def shortfall(self, found: Reading) -> np.ndarray:
        """At most 1 for a state that has met it."""
        ratios = found.errors / max(self.error, 1e-300), found.slope_errors / tuning.GOOD_SLOPES
        worst = np.max([*ratios, found.residuals / self.residual], axis=0)
        return np.where(np.isnan(worst), np.inf, worst)


USUAL_AIM = Aim()


class Refined(NamedTuple):
    reading: Reading
    signs: np.ndarray  # of R


def _is_same(guess: States, states: States) -> np.ndarray:
    """Which states have not become others on a new basis."""
    slipped = np.setdiff1d(repeated(states), repeated(guess))
    return (states.distances(guess) < tuning.REFIT_CORRECTION) & ~np.isin(states.labels, slipped)


def _solved_and_read(guess: States, observable: Observable) -> tuple[Solution, Refined]:
    """Each batch is read while its factorisation is in hand."""
    batches, parts, change = [], [], still(guess.system)
    for (states, found), lineariser in solved_in_batches(guess):
        correction, signs = correction_of(states)
        own = reading(lineariser.equations, correction, observable, change, lineariser, found)
        batches.append(found)
        parts.append(Refined(own, signs))
    return Solution.of(guess, batches), jax.tree.map(lambda *x: np.concatenate(x), *parts)


def _first(rough: States, probe: Probe, resolution: tuning.Resolution) -> tuple[States, np.ndarray]:
    """With their levels. The rough ones have decided which states are here, and must be near."""
    states, found = solved(guess := rough.refitted(resolution))
    is_same = _is_same(guess, states)
    correction, change = correction_of(states)[0], still(rough.system)
    levels = np.where(found.is_settled, correction.energies(probe, change, states.unknowns), np.nan)
    is_same &= ~(np.abs(levels.real - scaled_energies(rough, probe)) > tuning.ROUGH_ERROR)
    is_same &= has_simple_holes(states) & correction.keeps_its_tower(change, states.unknowns)
    if not is_same.all():
        raise cannot_vouch("a state becomes another on a finer basis")
    return states, levels


@np.errstate(all="ignore")
def refined(rough: States, observable: Observable, skip: int = 0, aim: Aim = USUAL_AIM) -> Refined:
    """`skip` leaves out so many of the coarsest bases."""
    states, last = _first(rough, observable.probes[0], tuning.FINE[skip])
    own, best = np.arange(len(rough)), None
    for resolution in tuning.FINE[skip + 1 :]:
        guess = states.refitted(resolution)
        solution, (found, signs) = _solved_and_read(guess, observable)
        is_same = _is_same(guess, solution.states)
        now = Refined(found.against(np.where(is_same, last, np.nan)), signs)
        best = best or jax.tree.map(np.copy, now)
        is_better = aim.shortfall(now.reading) < aim.shortfall(best.reading)[own]
        for table, column in zip(*map(jax.tree.leaves, (best, now)), strict=True):
            table[own[is_better]] = column[is_better]
        if not (goes_on := is_same & (aim.shortfall(best.reading)[own] > 1)).any():
            break
        last = np.where(solution.found.is_settled, found.levels.value, np.nan)[goes_on]
        states, own = solution.states.only(goes_on), own[goes_on]
        _log.info("%d states need a finer basis", len(states))
    assert best is not None
    if not best.reading.errors.max() <= tuning.ACCEPTED_ERROR:
        raise cannot_vouch("no two bases agree on a level")
    if not best.reading.slope_errors.max() <= tuning.ACCEPTED_SLOPES:
        raise cannot_vouch("no basis holds their derivatives")
    if (residual := best.reading.residuals.max()) > aim.residual:
        raise cannot_vouch(f"the residuals stay at {residual:.0e}, above the tolerance")
    return best
