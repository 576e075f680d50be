"""The route by which a tower's states reach a system, from one corner to the next.

A route depends on its end alone, so no answer depends on what was solved before. Its corners are
kept, and systems that lie near each other share all but the last step.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import takewhile

import numpy as np

from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.observables.refinement import cannot_vouch
from tnlattice.solvers.tba.problem.plateaus import conformal
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.solving.continuation import (
    WAYS,
    Path,
    Way,
    continued,
    forget_branches,
    steps_towards,
)
from tnlattice.solvers.tba.states.families import Family, Seeded, forget_families


def _with_real_parts(system: TSystem, size: float) -> TSystem:
    """Conformal, but for μ and the real parts of θ."""
    start = conformal(system, size)
    thetas = (system.parameters.real + 1j * start.parameters.imag)[2:]
    return start.with_lattice(bulk=system.lattice.bulk).with_thetas(thetas.tolist())


def _corners(family: Family, system: TSystem) -> list[TSystem]:
    """The systems from which this one may be reached, the best first.

    Where the size grows before the angles move, neighbours share the most. But it is quicker
    if Im θ moves while the sea grows, and a t_q that dies out in the sea softens the equations.
    """
    size, steps = system.lattice.size, steps_towards(family.seeds, family.far)
    regular = list(takewhile(lambda x: x.is_regular, steps))
    early = _with_real_parts(system, min(regular[-1].now.system.lattice.size, size))
    if system == (late := _with_real_parts(system, size)):
        late, is_shared = conformal(system, size), len(regular) == len(steps)
    else:
        moves = np.count_nonzero(system.parameters != late.parameters)
        is_shared = moves == 1 and Path(late, system).is_real
    return [x for x in dict.fromkeys((late, early) if is_shared else (early, late)) if x != system]


def _node(system: TSystem) -> TSystem | None:
    """The nearest node of the grid, unless only one Im θ has to go from there."""
    start, thetas = conformal(system, system.lattice.size).parameters[1:], system.parameters[1:]
    spacing = tuning.GRID[0] * tuning.GRID[1] ** np.arange(len(thetas))
    spacing[0] /= 2  # θ of the bulk is μ/2
    near, moves = start + spacing * np.round((thetas - start) / spacing), thetas.imag != start.imag
    # Re θ stays where the equations are real.
    near.real = np.where(moves & (thetas.real % (system.g / 2) == 0), thetas.real, near.real)
    if (near == thetas).all() or (moves.sum() == 1 and (near.real == thetas.real).all()):
        return None
    return system.with_lattice(bulk=float(near[0].real)).with_thetas(near[1:].tolist())


def _starts(family: Family, system: TSystem, ways: tuple[Way, ...]) -> Iterator[States | None]:
    """Where the last leg may start. Only the usual ways take the grid."""
    if system == conformal(system, system.lattice.size):
        yield family.seeds
        return
    if ways == WAYS and (node := _node(system)):
        yield _family_at(family, node, ways)
    yield from (_family_at(family, x, ways) for x in _corners(family, system))


@lru_cache(maxsize=64)
def _family_at(family: Family, system: TSystem, ways: tuple[Way, ...]) -> States | None:
    """All its states, or None if every route loses one."""
    labels, starts = np.array(family.labels), filter(None, _starts(family, system, ways))
    arrivals = (continued(x, system, labels, ways) for x in starts)
    return next((x for x in arrivals if len(x) == len(labels)), None)


def states_at(tower: Seeded, system: TSystem, ways: tuple[Way, ...] = WAYS) -> States:
    if (states := _family_at(tower.family, system, ways)) is None:
        size = system.lattice.size
        raise cannot_vouch(f"a state was lost on the way to N = {size:.4g} and these angles")
    return states.labelled(tower.labels)


def forget() -> None:
    """Drop the states that are kept between solves."""
    forget_families()
    forget_branches()
    _family_at.cache_clear()
