"""What is solved for: the coefficients of each t_q in its basis, and the places of the holes.

A zero of a driven t_q in its sea hardly shows in the equations on the contour. So it is a *hole*:
an unknown of its own, with a factor tanh(π(x − z)/2) in t_q and an equation of its own.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from tnlattice._duals import Numbers, plain
from tnlattice.solvers.tba.arrays import namespace
from tnlattice.solvers.tba.problem.geometry import Geometry

HOLES = 0  # the places of the holes are the block 0 of the unknowns, and t_q is the block q
_IDLE_PLACE = 0.7  # of an empty slot: any place at which the equations are finite


def hole_points(geometry: Geometry, x: np.ndarray) -> np.ndarray:
    """As `Holes.factor` takes them. Beyond these bounds it is ±1 to rounding."""
    return geometry.hole_variable(x.real.clip(-100, 100) + 1j * x.imag)


class Holes(NamedTuple):
    """[state, slot]. Some slots are empty, so that all states have one shape."""

    places: Numbers
    nodes: Numbers  # 0 in an empty slot

    @property
    def present(self) -> Numbers:
        return self.nodes > 0

    def only(self, which: Numbers) -> "Holes":
        return self._replace(nodes=self.nodes * which)

    def _variable(self, geometry: Geometry, q: int, order: int = 0) -> Numbers:
        return (geometry.hole_variable(self.places, order) * (self.nodes == q))[:, :, None]

    def factor(self, geometry: Geometry, q: int, w: Numbers) -> Numbers:
        """[state, point]: Π tanh(π(x − z)/2) over the holes z of t_q and their images."""
        own = self._variable(geometry, q)
        return ((w - own) / (w + own)).prod(axis=1)  # a product of numerators would overflow

    def log_slopes(self, geometry: Geometry, q: int, w: Numbers) -> Numbers:
        """[state, slot, point]: the derivative of ln `factor` in each place."""
        own, rate = (self._variable(geometry, q, order) for order in (0, 1))
        return 2 * np.pi * rate / (own - w) * w / (own + w)

    def packed(self, slots: int | None = None) -> "Holes":
        """With the empty slots last, and as few as will do unless `slots` says otherwise."""
        slots = int(self.present.sum(axis=1).max(initial=0)) if slots is None else slots
        margin = (0, 0), (0, max(slots - self.nodes.shape[1], 0))
        places, nodes = (np.pad(x, margin) for x in self)
        order = np.argsort(nodes == 0, axis=1, kind="stable")[:, :slots]
        places, nodes = (np.take_along_axis(x, order, 1) for x in (places, nodes))
        return Holes(np.where(nodes, places, _IDLE_PLACE), nodes)


class Unknowns(NamedTuple):
    holes: Holes
    coefficients: tuple[Numbers, ...]  # for q = 1 … g − 3, each [state, function]

    @property
    def is_real(self) -> bool:
        """Whether each t_q is held real on the real axis, which saves most of the work."""
        return plain(self.holes.places).dtype.kind != "c"

    @property
    def arrays(self) -> tuple[Numbers, ...]:
        """One for each block."""
        return self.holes.places, *self.coefficients

    @property
    def blocks(self) -> list[slice]:
        sizes = [x.shape[1] for x in self.arrays]
        return [slice(*x) for x in pairwise(accumulate(sizes, initial=0))]

    def with_arrays(self, places: Numbers, *coefficients: Numbers) -> "Unknowns":
        return Unknowns(self.holes._replace(places=places), coefficients)

    def shifted(self, change: Numbers) -> "Unknowns":
        """With `change` [state, unknown] added."""
        pairs = zip(self.arrays, self.blocks, strict=True)
        return self.with_arrays(*(x + change[:, y] for x, y in pairs))


class Rim(NamedTuple):
    """Where the size of a t_q is measured."""

    functions: Numbers  # [function, Re or Im, point]
    usual: Numbers  # the size of t_q at each point

    def moduli(self, coefficients: Numbers) -> Numbers:
        values = coefficients @ self.functions.reshape(len(self.functions), -1)
        return abs(values).reshape(len(coefficients), *self.functions.shape[1:]).max(axis=1)


def distances(rims: tuple[Rim, ...], one: Unknowns, two: Unknowns) -> Numbers:
    """How far each state is from its like in the other, against its own size."""
    xp = namespace(one.holes.places)
    apart = abs(one.holes.places - two.holes.places).max(axis=1, initial=0)
    for rim, first, second in zip(rims, one.coefficients, two.coefficients, strict=True):
        size = xp.maximum(rim.moduli(first) / 2, rim.usual)
        apart = xp.maximum(apart, (rim.moduli(first - second) / size).max(axis=1))
    return apart
