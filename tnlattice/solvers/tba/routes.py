"""The route by which a tower's states reach a chain, from one waypoint to the next.

A route depends on its end alone, so no answer depends on what was solved before. Its waypoints are
kept, and chains that lie near each other share all but the last step.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice, takewhile

import numpy as np

from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.chain import Chain
from tnlattice.solvers.tba.continuation import (
    Leg,
    Track,
    arrived,
    carried,
    repeated,
    tracks,
    united,
)
from tnlattice.solvers.tba.homes import at_home
from tnlattice.solvers.tba.states import States
from tnlattice.solvers.tba.towers import Family, Tower, cannot_vouch, forget_towers


def _with_real_parts(chain: Chain, size: float) -> Chain:
    """At home, but for μ and the real parts of θ."""
    home = at_home(chain, size)
    return home.moved(chain.bulk, (chain.thetas.real + 1j * home.thetas.imag)[1:].tolist())


def _is_on_ray(start: Chain, end: Chain) -> bool:
    moves = end.thetas - start.thetas
    return np.count_nonzero(moves.imag) == 1 and not moves.real.any() and start.size == end.size


def _waypoints(family: Family, chain: Chain) -> list[Chain]:
    """The chains from which this one may be reached, the best first.

    Where the size grows before the angles move, neighbours share the most. But it is quicker
    if Im θ moves while the sea grows, and a t_q that dies out in the sea softens the equations.
    """
    if chain == (home := at_home(chain, chain.size)):
        return []
    firm = [x.now.chain.size for x in takewhile(lambda x: x.is_firm, family.stations)]
    early = _with_real_parts(chain, min(firm[-1], chain.size))
    if chain == (late := _with_real_parts(chain, chain.size)):
        late, is_shared = home, len(firm) == len(family.stations)
    else:
        is_shared = _is_on_ray(late, chain) and Leg(late, chain).is_real
    both = (late, early) if is_shared else (early, late)
    return [x for x in dict.fromkeys(both) if x != chain]


def _node(chain: Chain) -> Chain | None:
    """The nearest node of the grid, unless the chain is on it or on a `_ray` from it."""
    home, thetas = at_home(chain, chain.size).thetas, chain.thetas
    spacing = tuning.GRID[0] * tuning.GRID[1] ** np.arange(len(thetas))
    spacing[0] /= 2  # θ of the bulk is μ/2
    near, moves = home + spacing * np.round((thetas - home) / spacing), thetas.imag != home.imag
    # Along a flow, Re θ stays where the equations are real.
    near.real = np.where(moves & (thetas.real % (chain.g / 2) == 0), thetas.real, near.real)
    if (near == thetas).all() or (moves.sum() == 1 and (near.real == thetas.real).all()):
        return None
    return chain.moved(near[0].real, near[1:].tolist())


@lru_cache(maxsize=32)
def _ray(states: States, leg: Leg) -> dict[int, Track]:
    """The steps along a leg that has no end in sight, as far as anyone has needed them."""
    start = states.refitted(tuning.ROUGH, states.is_real and leg.is_real)
    return {0: Track(start, next_stride=tuning.FIRST_STRIDE)}


def _along_ray(states: States, chain: Chain) -> States | None:
    """One Im θ may go far. Its steps are those of a longer leg, which other chains share."""
    start, ahead = states.chain, np.sign((chain.thetas - states.chain.thetas).imag)
    leg, end = Leg(start, chain), start.thetas + 1j * ahead * tuning.RAY_LENGTH * chain.g
    steps, count = _ray(states, ray := Leg(start, start.moved(start.bulk, end[1:].tolist()))), 0
    while (last := steps[count].copied()).distance + last.next_stride < leg.length:
        if len(last.now) < len(states):
            return None
        if (count := count + 1) not in steps:
            _, after = islice(tracks(ray, last, ray.length, last.next_stride), 2)
            steps[count] = after.copied()
    found = carried(last, leg)[-1].now
    return found if len(repeated(found)) <= len(repeated(states)) else None


def _at_home(family: Family, chain: Chain, ways: tuning.Ways) -> States:
    """From the last station before this size. Those that are lost come back from the next."""
    labels = np.concatenate(family.labels)
    stations = [x.only(np.isin(x.now.labels, labels)) for x in family.stations]
    passed = sum(x.now.chain.size <= chain.size for x in stations)
    before, after = stations[passed - 1], stations[passed : passed + 1]
    if ways:
        states = arrived(before.now, chain, ways)
    else:
        states = carried(before, Leg(stations[0].now.chain, chain))[-1].now
    for station in *after, before:
        if len(lost := station.now.only(~np.isin(station.now.labels, states.labels))):
            states = united(states, arrived(lost, chain, ways), before.now)
    return states


def _arrivals(family: Family, chain: Chain, ways: tuning.Ways) -> Iterator[States | None]:
    """The states that come by each route in turn. Given `ways`, they keep off grid and rays."""
    if not ways and (node := _node(chain)) and (near := _family_at(family, node, ways)):
        yield arrived(near, chain)
    if not (waypoints := _waypoints(family, chain)):
        yield _at_home(family, chain, ways)
    rays = []  # a ray that loses a state is long, so the other waypoint comes before finer ways
    for states in filter(None, (_family_at(family, x, ways) for x in waypoints)):
        if not ways and _is_on_ray(states.chain, chain):
            rays.append(states)
            yield _along_ray(states, chain)
        else:
            yield arrived(states, chain, ways)
    yield from (arrived(x, chain) for x in rays)


@lru_cache(maxsize=32)
def _family_at(family: Family, chain: Chain, ways: tuning.Ways) -> States | None:
    """All its states, or None if every route loses one."""
    count = sum(map(len, family.labels))
    return next((x for x in _arrivals(family, chain, ways) if x and len(x) == count), None)


def states_at(tower: Tower, chain: Chain, ways: tuning.Ways = ()) -> States:
    if (states := _family_at(tower.family, chain, ways)) is None:
        raise cannot_vouch(f"a state was lost on the way to N = {chain.size:.4g} and these angles")
    return states.labelled(tower.labels)


def forget() -> None:
    """Drop the states that are kept between solves."""
    forget_towers()
    _family_at.cache_clear()
    _ray.cache_clear()
