"""The answer at known angles: polished levels in their order, with their derivatives."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from tnlattice.cft._torus import Charges
from tnlattice.lattice.momentum import reduced_spins
from tnlattice.lattice.rows import Row
from tnlattice.report.progress import Report
from tnlattice.solvers.pooling import ranking
from tnlattice.solvers.protocol import DeclinedError, Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.derivatives import correction_slopes
from tnlattice.solvers.tba.energies import centre_signs, corrections, twice_the_momenta
from tnlattice.solvers.tba.free_energy import (
    Jet,
    free_energy,
    offset,
    probe_of,
    sign_of,
    slopes_of,
    spin_offset,
)
from tnlattice.solvers.tba.lockstep import Work
from tnlattice.solvers.tba.parts import parts_of
from tnlattice.solvers.tba.polishing import Aim, Polished, confirmed, polishing
from tnlattice.solvers.tba.selection import Chosen, conformal_unit, lowest_levels
from tnlattice.solvers.tba.states import States
from tnlattice.solvers.tba.towers import cannot_vouch

_log = logging.getLogger(__name__)


class Request(NamedTuple):
    levels: int
    order: int = 0
    places: tuple[int, ...] = ()  # of the angles in which derivatives are wanted
    is_followed: bool = False
    charges: Charges | None = None
    reach: float = -np.inf  # up to which states are in hand from the start
    accuracy: float = np.inf  # of the scaled gaps
    tolerance: float = np.inf


class Levels(NamedTuple):
    """An eigenvalue is sign · exp(−common − own), or common + own for a Hamiltonian."""

    common: Jet
    own: Jet  # it keeps the digits of the gaps
    signs: np.ndarray
    errors: np.ndarray  # of `own`
    misfits: np.ndarray
    sectors: np.ndarray
    spins: np.ndarray  # on a ring
    charges: np.ndarray
    origins: np.ndarray  # the place of each among all copies of the chosen states


class Solved(NamedTuple):
    levels: Levels
    chosen: list[Chosen]
    reach: float


def _chain_slopes(row: Row, chosen: Chosen, request: Request) -> np.ndarray:
    """[v and each θ of the part's chain, angle], with zeros for the angles that stay."""
    slopes = slopes_of(row, chosen.part.block)
    columns = [np.sign(x) * slopes[1 + abs(x)] for x in chosen.part.origins]
    return np.array([*slopes[:2], *columns]) * np.isin(range(slopes.shape[1]), request.places)


def signs_of(row: Row, chosen: Chosen, found: Polished) -> np.ndarray:
    """Of each copy's eigenvalue."""
    own = np.repeat(found.each(centre_signs) * sign_of(row, chosen.part), chosen.copies)
    return np.ones_like(own) if row.is_chain else own * [x.sign for x in chosen.places]


def _spins(row: Row, chosen: Chosen, found: Polished) -> np.ndarray:
    if not row.is_ring:
        return np.zeros(len(chosen.states))
    return reduced_spins(row, found.each(twice_the_momenta) + spin_offset(row, chosen.part))


def _of_part(row: Row, chosen: Chosen, request: Request, common: Jet) -> Work[Levels]:
    probe, unit, count = probe_of(row), conformal_unit(row), len(chosen.states)
    # A gap has the errors of two levels.
    error = request.accuracy * float(np.abs(row.gap_unit())) / unit / 2 - tuning.ROUNDING
    aim = Aim(min(tuning.GOOD_ENOUGH, error), request.tolerance)
    found = yield from polishing(chosen.states, lambda x: corrections(x, probe) / unit, aim=aim)
    bound = offset(row, chosen.part, request.order)
    own = Jet(found.values * unit, *(np.zeros((count, *x.shape), complex) for x in bound[1:]))

    def derivatives(states: States, slopes: np.ndarray) -> np.ndarray:
        first, second = correction_slopes(states, probe, slopes, request.order)
        return np.concatenate([first[:, None], second], axis=1) / unit

    if request.order:
        measure = partial(derivatives, slopes=_chain_slopes(row, chosen, request))
        for states in filter(len, found.states):
            places = [chosen.states.labels.tolist().index(x) for x in states.labels]
            table = (yield from confirmed(states, measure, found.solutions)) * unit
            own.first[places], own.second[places] = table[:, 0], table[:, 1:]
    each = np.repeat(np.arange(count), chosen.copies)
    # An offset is as sure as the angles themselves, whatever the size.
    errors = found.errors * unit + tuning.OFFSET_ROUNDING * chosen.part.is_bound
    return Levels(
        common=common,
        own=Jet(*(x[each] for x in own.plus(bound))),
        signs=signs_of(row, chosen, found),
        errors=errors[each],
        misfits=found.misfits[each],
        sectors=np.array([x.block for x in chosen.places]),
        spins=_spins(row, chosen, found)[each],
        charges=np.array([x.charges for x in chosen.places]),
        origins=each,
    )


def _order(row: Row, pool: Levels, tie: float) -> np.ndarray:
    spins, total = np.round(pool.spins, 6), pool.common.value + pool.own.value
    values = total if row.is_chain else np.exp(-1j * total.imag) * pool.signs
    values = np.where(np.abs(values.imag) > tuning.OFFSET_ROUNDING, values, values.real)
    slopes = np.round(pool.own.first.real.sum(axis=1) / conformal_unit(row), 6)
    labels = pool.sectors, np.abs(spins), -spins, *pool.charges.T, slopes
    return ranking(pool.own.value.real, values, tie, *labels)


def _ranked(row: Row, parts: Sequence[Levels], count: int) -> Levels:
    common, owns, *tables = zip(*parts, strict=True)
    own = Jet(*map(np.concatenate, zip(*owns, strict=True)))
    pool = Levels(common[0], own, *map(np.concatenate, tables))
    energies, order = own.value.real, _order(row, pool, 2 * pool.errors.max())[:count]
    misplaced = np.abs(energies[order] - np.sort(energies)[:count])
    return Levels(
        common=common[0],
        own=Jet(*(x[order] for x in own)),
        signs=pool.signs[order],
        errors=pool.errors[order] + misplaced,
        misfits=pool.misfits[order],
        sectors=pool.sectors[order],
        spins=pool.spins[order],
        charges=pool.charges[order],
        origins=order,
    )


def polished_levels(
    row: Row, chosen: list[Chosen], request: Request, report: Report
) -> Work[Levels]:
    free, found = free_energy(row, request.order), list[Levels]()
    common = free.boundaries.plus(free.face, float(row.size))
    _log.info("polishing %d states", sum(len(x.states) for x in chosen))
    for one in chosen:
        report(len(found), len(chosen))
        found.append((yield from _of_part(row, one, request, common)))
    return _ranked(row, found, request.levels)


def levels_of(row: Row, request: Request, exact: Solver, report: Report) -> Work[Solved]:
    moves = request.is_followed or bool(set(request.places) - {0})
    parts = parts_of(row, not moves, request.charges)
    select = partial(lowest_levels, row, parts, request.levels, exact, report)
    chosen, reach = select((), request.reach)
    try:
        levels = yield from polished_levels(row, chosen, request, report)
    except DeclinedError:
        _log.info("a state may have strayed on the rough basis: following all on a finer one")
        chosen, reach = select(tuning.WAYS[1:], reach)
        levels = yield from polished_levels(row, chosen, request, report)
    if levels.errors.max() > 2 * tuning.ACCEPTED_ERROR * conformal_unit(row):
        raise cannot_vouch("a ξ is so near a pole that its rounding decides between two towers")
    if not all(np.isfinite(x).all() for x in levels.own):
        raise cannot_vouch("their derivatives are not finite")
    return Solved(levels, chosen, reach)
