"""The lowest levels of a row, with the proof that they are right and that none is missing."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np

from tnlattice.lattice.rows import Charge, GivenAngles, Layout, Row, Strip
from tnlattice.lattice.summands import KEPT_ENERGY
from tnlattice.report.progress import Report
from tnlattice.solvers.krylov.rows import KrylovSolver
from tnlattice.solvers.tba.energies import free_energy
from tnlattice.solvers.tba.equations import LostError
from tnlattice.solvers.tba.pieces import (
    EXACT_AT,
    Part,
    exponents,
    free_columns,
    parts_of,
    resolved_exponents,
)
from tnlattice.solvers.tba.states import ACCEPTED_ERROR, State, scaled_energy
from tnlattice.solvers.tba.towers import MOST_STATES, TooSmallError, tower_of

_ROUGH_ERROR = 1e-4
# A level not in hand may have moved this many times as far from its limit as any in hand.
_DRIFT_MARGIN = 2.0


class Level(NamedTuple):
    state: State
    block: int
    sign: int
    mismatch: float  # with the exact solve, in units of conformal weight


class _Exact(NamedTuple):
    """A strip's levels, as scaled energies without the free energy."""

    size: int
    energies: np.ndarray
    signs: np.ndarray
    is_whole: bool


@lru_cache(maxsize=256)
def _exact_levels(layout: Layout, given: GivenAngles, strip: Strip, count: int) -> _Exact:
    row = Row(layout, given)
    found = KrylovSolver().solve_strip(row, strip, count)
    free = free_energy(row.model, free_columns(row, row.size), row.angles.u)
    energies = np.asarray((found.energies - free) / row.gap_unit())
    return _Exact(strip.size, energies, np.sign(found.eigenvalues.real), len(energies) < count)


class _Held(NamedTuple):
    """The levels of one part that are in hand."""

    part: Part
    levels: list[Level]  # one for each copy in the strip
    limits: list[float]
    next_limit: float  # the lowest that is not in hand
    exact: _Exact | None
    lowest_other: float  # in the exact solve


def _matched(
    row: Row, part: Part, limits: Sequence[tuple[State, float]], next_limit: float
) -> _Held:
    """Find each state in an exact solve, two faces past its seed."""
    size, g, u = (
        max(x.seed_size for x, _ in limits) + 2,
        row.model.coxeter,
        EXACT_AT * row.model.lam,
    )
    ours = [scaled_energy(x.precise(size).density, g, size, u) for x, _ in limits]
    count, small = 2 * len(ours) + 4, row.resized(size)
    while not (
        exact := _exact_levels(
            small.layout, cast(Hashable, row.given), replace(part.strip, size=size), count
        )
    ).is_whole:
        if exact.energies[-1] > max(ours) + _ROUGH_ERROR:
            break
        count *= 2
    others, levels, kept = np.where(exact.signs == part.sign, exact.energies, np.inf), [], []
    for (state, limit), energy in zip(limits, ours, strict=True):
        nearest = np.abs(others - energy).argmin()
        if (mismatch := abs(others[nearest] - energy)) <= 2 * ACCEPTED_ERROR:
            others[nearest] = np.inf
            levels.append(Level(state, part.block, part.sign, mismatch))
            kept.append(limit)
        elif not part.is_resolved:
            raise LostError(f"a level is off by {mismatch:.0e} from the exact solve at N = {size}")
    return _Held(part, levels, kept, next_limit, exact, min(others.min(), exact.energies[-1]))


def _held(row: Row, part: Part, reach: float, size: int) -> _Held:
    limits: list[tuple[State, float]] = []
    next_limit = np.inf
    for piece in part.pieces:
        states = tower_of(piece).states(reach, size)
        known = exponents(piece, len(states) + 1)
        limits += zip(states, known, strict=False)
        next_limit = min(next_limit, known[-1])
    if not limits:
        return _Held(part, [], [], next_limit, None, np.inf)
    return _matched(row, part, limits, next_limit)


def _floor(row: Row, helds: Sequence[_Held], energies: dict[State, float]) -> float:
    """A scaled energy below which every level is in hand."""
    pairs = [(energies[x.state], y) for h in helds for x, y in zip(h.levels, h.limits, strict=True)]
    ground = min(limit for _, limit in pairs)
    drift = _DRIFT_MARGIN * max(
        abs(energy - limit) / (limit - ground + 1) for energy, limit in pairs
    )
    # The lowest that a weight can lie is as one particle, whose energy is a sine of its momentum.
    momentum = min(np.pi * (min(h.next_limit for h in helds) - ground) / row.size, np.pi / 2)
    rise = row.size / np.pi * np.sin(momentum)
    floors = [ground + rise - drift * (rise + 1)]
    for held in helds:
        if held.exact is not None and held.part.has_superpartner:
            growth = max(KEPT_ENERGY * row.size / held.exact.size, 1)
            floors.append(ground + (held.lowest_other - ground) * growth)
    return min(floors)


def _lowest(row: Row, helds: Sequence[_Held], count: int, u: float | None) -> list[Level] | None:
    """The `count` lowest at u, with any that might tie; None if one might be missing."""
    levels = [x for held in helds for x in held.levels * held.part.copies]
    if len(levels) < count:
        return None
    size, g = float(row.size), row.model.coxeter
    energies = {x.state: scaled_energy(x.state.rough(size), g, size, u) for x in levels}
    cut = sorted(energies[x.state] for x in levels)[count - 1] + _ROUGH_ERROR
    return (
        [x for x in levels if energies[x.state] <= cut]
        if cut < _floor(row, helds, energies)
        else None
    )


def _require_resolved_count(row: Row, helds: Sequence[_Held]) -> None:
    """The exact solve says which levels a fixed-point boundary takes. The characters must agree."""
    for held in (x for x in helds if x.part.is_resolved):
        known = resolved_exponents(row, held.part, len(held.levels) + 1)
        below = held.next_limit - _ROUGH_ERROR
        if (known < below).sum() != (np.array(held.limits) < below).sum():
            raise LostError("the levels of a fixed-point boundary do not add up")


def _reach(row: Row, parts: Sequence[Part], count: int) -> float:
    """The limit of the last level that is wanted. It only decides how many states are seeded."""
    if count > MOST_STATES:
        raise LostError(f"it gives at most {MOST_STATES} levels")
    towers = [
        resolved_exponents(row, x, count)
        if x.is_resolved
        else np.repeat(exponents(x.pieces[0], count), x.copies)
        for x in parts
    ]
    return np.sort(np.concatenate(towers))[count - 1]


def _held_up_to(row: Row, parts: Sequence[Part], reach: float, report: Report) -> list[_Held]:
    at_seeds = Row(
        replace(row.layout, charge=Charge.TRANSFER), row.given._replace(u=EXACT_AT * row.model.lam)
    )
    helds: list[_Held] = []
    for part in parts:
        report(len(helds), len(parts))
        helds.append(_held(at_seeds, part, reach + _ROUGH_ERROR, row.size))
    _require_resolved_count(row, helds)
    return helds


def lowest_in_the_limit(row: Row, count: int, report: Report) -> list[Level]:
    """Levels among which are the `count` lowest at N = ∞."""
    parts = parts_of(row)
    helds = _held_up_to(row, parts, _reach(row, parts, count), report)
    return [x for held in helds for x in held.levels * held.part.copies]


def lowest_levels(
    row: Row, count: int, angles: Sequence[float | None], report: Report
) -> list[Level]:
    """Levels among which are the `count` lowest at each u of `angles`; None is the Hamiltonian."""
    parts = parts_of(row)
    reach = _reach(row, parts, count)
    while True:
        helds = _held_up_to(row, parts, reach, report)
        chosen = [_lowest(row, helds, count, u) for u in angles]
        if all(chosen):
            union: Counter[Level] = Counter()
            for levels in chosen:
                union |= Counter(levels)
            return list(union.elements())
        reach = min(held.next_limit for held in helds)
        if np.pi * (reach - _reach(row, parts, 1)) > row.size:
            raise TooSmallError
