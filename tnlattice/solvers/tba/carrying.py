"""States that a device carries from one point to others nearby, and the checks of what arrives."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import numpy as np

from tnlattice._arrays import picked
from tnlattice.machine.memory import budget
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.device import Job, Lanes, rounded_up, start_lanes
from tnlattice.solvers.tba.discretisation.basis import bases_of
from tnlattice.solvers.tba.discretisation.collocation import discretised
from tnlattice.solvers.tba.discretisation.holes import has_simple_holes, is_inside
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.discretisation.unknowns import Unknowns
from tnlattice.solvers.tba.observables.energies import correction_of, still
from tnlattice.solvers.tba.observables.reading import Observable, Reading
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.solving.continuation import repeated, turns
from tnlattice.solvers.tba.solving.derivatives import Response, Wanted
from tnlattice.solvers.tba.solving.linearisation import Lineariser

_MOST_LANES = 256  # at once. Their products fill a card
_BYTES_PER_ENTRY = 100  # of a real normal matrix, with its factor and the Jacobian behind it


class Room(NamedTuple):
    size: int  # for the functions of a basis, and for the points of its contour
    width: int  # the lanes that run at once


def room_for(anchors: Sequence[States], systems: Iterable[TSystem], lanes: int) -> Room | None:
    """For the bases of these systems, and for about so many lanes. None if not even one fits."""
    bases = (y for x in systems for y in bases_of(x, tuning.FINE[1]).values())
    size = rounded_up(max(max(2 * len(x.functions.poles) + 1, len(x.contour)) for x in bases))
    entries = (
        (size * len(anchors[0].system.nodes)) ** 2
        * max(x.holes.places.itemsize for x in anchors)
        // 8
    )
    most = int(min(_MOST_LANES, budget().bytes // (_BYTES_PER_ENTRY * entries), 2 * lanes - 1))
    return Room(size, 1 << most.bit_length() - 1) if most else None


@np.errstate(all="ignore")
def _tangents(states: States, observable: Observable, changes: np.ndarray) -> list[States]:
    """For each parameter, the rate at which the states move along its axis, in their own form."""
    moving = tuple(np.flatnonzero(changes[:, :-1].any(axis=0)).tolist())
    wanted = Wanted(1, moving, observable.wanted.axes)
    equations, change = discretised(states), still(states.system)
    found = Response(equations, change, Lineariser(equations), states.unknowns, wanted).tangents
    assert found.unknowns is not None
    zero = jax.tree.map(np.zeros_like, states.unknowns)
    rates = dict(zip(moving, found.unknowns, strict=True))
    return [
        replace(states, unknowns=zero.shifted(rates[n]) if n in rates else zero)
        for n in range(len(states.system.parameters))
    ]


def _settled_levels(lanes: Lanes) -> np.ndarray:
    is_settled = lanes.is_near & np.isfinite(lanes.reading.residuals)
    return np.where(is_settled, lanes.reading.levels.value, np.nan)


class Carried:
    """States on their way from an anchor to some points, each a change in the variables away."""

    def __init__(self, anchor: States, observable: Observable, changes: np.ndarray) -> None:
        self._count, self._changes = len(anchor), changes
        self._jobs, self._runs = list[Job](), list[Callable[[], Lanes]]()
        tangents = _tangents(anchor, observable, changes)
        for resolution in tuning.FINE[:2]:
            states, *rates = (x.refitted(resolution) for x in (anchor, *tangents))
            stacked = jax.tree.map(lambda *x: np.stack(x, axis=1), *(x.unknowns for x in rates))
            correction, self.signs = correction_of(states)
            job = Job(discretised(states), correction, observable, states.unknowns, stacked)
            self._jobs.append(job)
        self._anchor = states  # on the finer basis

    def start(self, room: Room) -> Self:
        """This alone calls the device's programs."""
        self._runs = [start_lanes(job, *room, self._changes) for job in self._jobs]
        return self

    def _levels(self, lanes: Lanes) -> np.ndarray:
        """NaN for a state that fails a check of the continuation."""
        anchor = self._anchor
        pairs = zip(lanes.unknowns.coefficients, anchor.unknowns.coefficients, strict=True)
        holes, coefficients = lanes.unknowns.holes, tuple(x[:, : y.shape[1]] for x, y in pairs)
        states = replace(
            anchor,
            labels=np.arange(len(holes.nodes)),
            unknowns=Unknowns(holes.packed(), coefficients),
        )
        is_good = has_simple_holes(states)
        is_good &= turns(anchor.system.drive, holes, lanes.guesses) < tuning.REFIT_CORRECTION
        is_good &= (is_inside(states, holes, tuning.HOLE_LEAVES) == holes.present).all(axis=1)
        single = np.flatnonzero(~np.isin(anchor.labels, repeated(anchor)))
        for start in range(0, len(states), self._count):
            is_good[repeated(states.only(start + single))] = False
        return np.where(is_good, _settled_levels(lanes), np.nan)

    @np.errstate(all="ignore")
    def readings(self) -> list[Reading]:
        """For each point, in the anchor's unit."""
        coarse, fine = (x() for x in self._runs)
        # The coarser basis needs no checks of its own, as its levels must be the same.
        levels = fine.reading.levels._replace(value=self._levels(fine))
        found = fine.reading._replace(levels=levels).against(_settled_levels(coarse))
        return [
            picked(found, slice(n, n + self._count))
            for n in range(0, len(found.errors), self._count)
        ]
