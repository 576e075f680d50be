"""All the states of one piece up to a given weight, counted against its characters."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from tnlattice.graphs import Graph
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Row
from tnlattice.solvers.krylov.interface import KrylovOptions
from tnlattice.solvers.protocol import DeclinedError, Obstacle, Offer, Problem, Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.chain import Chain
from tnlattice.solvers.tba.continuation import Leg, Track, carried, repeated
from tnlattice.solvers.tba.energies import likely_limits, scaled_energies
from tnlattice.solvers.tba.holes import has_simple_holes
from tnlattice.solvers.tba.homes import at_home
from tnlattice.solvers.tba.pieces import Piece, Wanted, exponents
from tnlattice.solvers.tba.seedings import Seeding, seedings
from tnlattice.solvers.tba.seeds import seed_problems, seeds
from tnlattice.solvers.tba.states import States, joined
from tnlattice.transfer.sectors import dimension

_LABELS = 10**4  # for each piece


def cannot_vouch(cause: str) -> DeclinedError:
    return DeclinedError(Obstacle.FAILED, f"it cannot vouch for these levels, as {cause}")


def too_small() -> DeclinedError:
    return DeclinedError(Obstacle.SMALL, "the size is too small for it to prove so many levels")


def count_up_to(piece: Piece, reach: float) -> int:
    """How many states lie below the first clear gap above `reach`."""
    count = 16
    while count <= 2 * tuning.MOST_STATES:
        known = exponents(piece, count)
        if known[0] > reach:
            return 0
        (gaps,) = np.nonzero((known[1:] > reach) & (np.diff(known) > 2 * tuning.NEAR_LIMIT))
        if len(gaps) and gaps[0] < tuning.MOST_STATES:
            return int(gaps[0]) + 1
        count *= 2
    raise cannot_vouch(f"that would take over {tuning.MOST_STATES} states of one tower")


@dataclass(frozen=True, eq=False)
class Family:
    """The towers of pieces that differ in their ends alone, which the equations do not see."""

    labels: list[np.ndarray]  # for each piece, of its states by their rising limits
    stations: list[Track]  # from the seeds to where they were counted; each holds all of them


class Tower(NamedTuple):
    family: Family
    labels: np.ndarray

    @property
    def seed_size(self) -> int:
        return round(self.family.stations[0].now.chain.size)


def _far_size(chain: Chain) -> float:
    """The slowest correction falls like N^(−2/period)."""
    period = Model(Graph("A", chain.g - 1), chain.p).period
    return 10.0 ** max(4, math.ceil(0.75 * period))


def _counted(far: States, wanted: Wanted) -> list[np.ndarray | None]:
    """For each piece the labels of its lowest states, if they are the characters' own."""
    limits, found = scaled_energies(far), list[np.ndarray | None]()
    for n, (piece, count) in enumerate(wanted):
        expected = exponents(piece, count)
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


def _grown(sown: States, wanted: Wanted) -> Family | None:
    """Carry seeds to the far size, the likely ones first, until every count is full."""
    leg = Leg(sown.chain, at_home(sown.chain, _far_size(sown.chain)))
    likely, is_open, ways = _likely(sown, wanted), np.ones(len(sown), bool), list[list[Track]]()
    arrivals: list[States] = []
    for resolution, group in product((tuning.ROUGH, tuning.CAREFUL), (likely, ~likely)):
        if not (group & is_open).any():
            continue
        way = carried(Track(sown.only(group & is_open).refitted(resolution)), leg)
        if len(way[-1].now):  # a hole that has slipped onto the next would mimic another weight
            way[-1] = way[-1].only(has_simple_holes(way[-1].now))
        if not len(way[-1].now):
            continue
        far = joined([x.refitted(tuning.ROUGH) for x in [*arrivals, way[-1].now]])
        # One that was hard to carry, and ends as an earlier one, has slipped.
        slipped = np.intersect1d(np.setdiff1d(repeated(far), repeated(sown)), way[-1].now.labels)
        arrivals = [far := far.only(~np.isin(far.labels, slipped))]
        ways, counted = [*ways, way], _counted(far, wanted)
        if len(labels := [x for x in counted if x is not None]) == len(wanted):
            between = [
                x for x in ways[0][1:] if np.isin(np.concatenate(labels), x.now.labels).all()
            ]
            last = [] if between and between[-1] is ways[0][-1] else [Track(far, leg.length)]
            return Family(labels, [Track(sown), *between, *last])
        is_open &= np.array([x is None for x in counted])[sown.labels // _LABELS]
        is_open &= ~np.isin(sown.labels, far.labels)
    return None


@lru_cache(maxsize=32)
def _family_from(wanted: Wanted, seeding: Seeding, exact: Solver) -> Family | None:
    sown = []
    for n, own in enumerate(seeds(wanted, seeding, exact)):
        if own is None or len(own) < wanted[n][1]:
            return None
        sown.append(replace(own, labels=own.labels + n * _LABELS))
    if not all(x.is_real for x in sown):
        sown = [x.refitted(x.resolution, is_real=False) if x.is_real else x for x in sown]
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
    options = (KrylovOptions(needs_errors=False),)
    own = Problem(row, sum(count for _, count in wanted), options=options)
    return seconds > tuning.SEED_PATIENCE and seconds > _seconds(own, exact)


def towers_of(wanted: Wanted, row: Row, exact: Solver) -> list[Tower]:
    """The lowest states in the limit. The row decides only how large their seeds may be."""
    is_small = False
    for seeding in seedings(wanted):
        if _is_sooner_solved(row, wanted, seeding, exact):
            is_small = True
        elif family := _family_from(wanted, seeding, exact):
            return [Tower(family, x) for x in family.labels]
    if is_small:
        raise too_small()
    raise cannot_vouch(f"a state of {wanted[0][0]} is missing from every seed that can be solved")


def forget_towers() -> None:
    _family_from.cache_clear()
    seedings.cache_clear()
