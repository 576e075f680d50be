"""All the states of a tower up to a given weight, counted against its characters."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.rows import Row
from tnlattice.report.progress import Report
from tnlattice.solvers.krylov.interface import KrylovOptions
from tnlattice.solvers.protocol import DeclinedError, Obstacle, Offer, Problem, Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.states import States, joined
from tnlattice.solvers.tba.observables.energies import likely_limits, scaled_energies
from tnlattice.solvers.tba.observables.refinement import cannot_vouch
from tnlattice.solvers.tba.problem.plateaus import conformal
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.problem.towers import Tower, Wanted, exponents
from tnlattice.solvers.tba.solving.continuation import continued, repeated
from tnlattice.solvers.tba.states.seedings import Seeding, seedings
from tnlattice.solvers.tba.states.seeds import seed_problems, seeds
from tnlattice.transfer.sectors import dimension

_LABELS = 10**4  # for each tower


def too_small() -> DeclinedError:
    return DeclinedError(Obstacle.SMALL, "the size is too small for it to prove so many levels")


def count_up_to(tower: Tower, reach: float) -> int:
    """How many states lie below the first clear gap above `reach`."""
    count = 16
    while count <= 2 * tuning.MOST_STATES:
        known = exponents(tower, count)
        if known[0] > reach:
            return 0
        (gaps,) = np.nonzero((known[1:] > reach) & (np.diff(known) > 2 * tuning.NEAR_LIMIT))
        if len(gaps) and gaps[0] < tuning.MOST_STATES:
            return int(gaps[0]) + 1
        count *= 2
    raise cannot_vouch(f"that would take over {tuning.MOST_STATES} states of one tower")


class Family(NamedTuple):
    """The seeds of towers that differ in their ends alone, which the equations do not see."""

    seeds: States
    labels: tuple[int, ...]  # of those that were counted
    far: TSystem  # where that was


class Seeded(NamedTuple):
    family: Family
    labels: np.ndarray  # of one tower's states, by their rising limits

    @property
    def size(self) -> int:
        return round(self.family.seeds.system.lattice.size)


def far_size(tower: Tower) -> float:
    """The slowest correction falls like N^(−2/period)."""
    return 10.0 ** max(4, math.ceil(0.75 * tower.model.period))


def _counted(far: States, wanted: Wanted) -> list[np.ndarray | None]:
    """For each tower the labels of its lowest states, if they are the characters' own."""
    limits, found = scaled_energies(far), list[np.ndarray | None]()
    for n, (tower, count) in enumerate(wanted):
        expected = exponents(tower, count)
        is_own = (far.labels // _LABELS == n) & (limits < expected[-1] + tuning.NEAR_LIMIT)
        order = np.flatnonzero(is_own)[np.argsort(limits[is_own])]
        fits = len(order) == count and np.abs(limits[order] - expected).max() < tuning.NEAR_LIMIT
        found.append(far.labels[order] if fits else None)
    return found


def _likely(sown: States, wanted: Wanted) -> np.ndarray:
    """Which seeds to try first."""
    order, is_likely = np.argsort(likely_limits(sown)), np.zeros(len(sown), bool)
    for n, (_, count) in enumerate(wanted):
        is_likely[order[sown.labels[order] // _LABELS == n][: count + count // 8]] = True
    return is_likely


def _grown(sown: States, wanted: Wanted) -> list[Seeded] | None:
    """Carry seeds to the far size: the likely ones, and then all of a tower that is short."""
    end, is_likely = conformal(sown.system, far_size(wanted[0][0])), _likely(sown, wanted)
    far = continued(first := sown.only(is_likely), end)
    counted = _counted(far, wanted) if len(far) else [None] * len(wanted)
    is_short = np.array([x is None for x in counted])[sown.labels // _LABELS]
    if len(rest := sown.only(is_short & ~is_likely)) and len(late := continued(rest, end)):
        both = joined([x for x in (far, late) if x])
        # One that ends as an earlier one has slipped.
        slipped = np.intersect1d(np.setdiff1d(repeated(both), repeated(sown)), late.labels)
        counted = _counted(both.without(slipped), wanted)
    if len(own := [x for x in counted if x is not None]) < len(wanted):
        return None
    labels = np.concatenate(own)
    first = first if np.isin(labels, first.labels).all() else sown.among(labels)
    return [Seeded(Family(first, tuple(labels.tolist()), end), x) for x in own]


@lru_cache(maxsize=32)
def _family_from(wanted: Wanted, seeding: Seeding, exact: Solver) -> list[Seeded] | None:
    sown = []
    for n, own in enumerate(seeds(wanted, seeding, exact)):
        if own is None or len(own) < wanted[n][1]:
            return None
        sown.append(replace(own, labels=own.labels + n * _LABELS))
    return _grown(joined(sown), wanted)


def _seconds(problem: Problem, exact: Solver) -> float:
    return offer.seconds if isinstance(offer := exact.assess(problem), Offer) else math.inf


def _is_sooner_solved(row: Row, wanted: Wanted, seeding: Seeding, exact: Solver) -> bool:
    """Whether the row itself is less work than these seeds, or could serve as the next ones."""
    if row.size >= tuning.PAST_ALL_SEEDS:
        return False
    if row.size <= seeding.size + 2 * (dimension(row.layout) <= tuning.LARGEST_SEED):
        return True
    seconds = max(_seconds(x, exact) for x in seed_problems(wanted, seeding))
    own = Problem(row, sum(x for _, x in wanted), options=(KrylovOptions(needs_errors=False),))
    return seconds > tuning.SEED_PATIENCE and seconds > _seconds(own, exact)


def _family(wanted: Wanted, row: Row | None, exact: Solver) -> list[Seeded]:
    is_small = False
    for seeding in seedings(wanted):
        if row and _is_sooner_solved(row, wanted, seeding, exact):
            is_small = True
        elif found := _family_from(wanted, seeding, exact):
            return found
    if is_small:
        raise too_small()
    raise cannot_vouch(f"a state of {wanted[0][0]} is missing from every seed that can be solved")


def seeded(
    counts: Mapping[Tower, int], row: Row | None, exact: Solver, report: Report
) -> dict[Tower, Seeded]:
    """So many of the lowest states in the limit. A row decides only how large the seeds may be."""
    systems, found = list(dict.fromkeys(x.system for x in counts)), dict[Tower, Seeded]()
    for done, system in enumerate(systems):
        report(done, len(systems))
        wanted = {x: n for x, n in counts.items() if x.system == system}
        found |= zip(wanted, _family(tuple(wanted.items()), row, exact), strict=True)
    return found


def forget_families() -> None:
    _family_from.cache_clear()
    seedings.cache_clear()
