"""A batch of states on one chain: each t_q in its basis, and the holes of t_p.

A zero of t_p in the sea hardly shows in the equations on the contour. So it is a *hole*: an unknown
of its own, with a factor tanh(π(x − z)/2) in t_p and an equation of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array, Namespace
from tnlattice.solvers.tba import norms
from tnlattice.solvers.tba.basis import Basis, Geometry, bases_for
from tnlattice.solvers.tba.chain import Chain
from tnlattice.solvers.tba.tuning import Resolution


class Holes(NamedTuple):
    """[state, slot]. Some slots are empty, so that all states have one shape."""

    places: np.ndarray
    present: np.ndarray

    def _parts(self, is_strip: bool, x: Array, xp: Namespace) -> tuple[Array, Array]:
        """A hole's factor is (w − c)/(w + c), with w and c the same function of x and of z."""
        function = xp.cosh if is_strip else xp.exp
        # Beyond this the factor is 1 to rounding, and w must not overflow.
        w = function(np.pi * (xp.clip(x.real, -100, 100) + 1j * x.imag))
        return w, (function(np.pi * self.places) * self.present)[:, :, None]

    def factor(self, is_strip: bool, x: Array, xp: Namespace = np) -> Array:
        """[state, point]: Π tanh(π(x − z)/2) over the holes z and their images."""
        w, c = self._parts(is_strip, x, xp)
        return ((w - c) / (w + c)).prod(axis=1)  # a product of numerators would overflow

    def log_slopes(self, is_strip: bool, x: Array, xp: Namespace = np) -> Array:
        """[state, slot, point]: the derivative of ln `factor` in each place."""
        w, c = self._parts(is_strip, x, xp)
        rates = xp.tanh(np.pi * self.places)[:, :, None] if is_strip else 1
        return 2 * np.pi * rates * c * w / (c**2 - w**2)

    def phases(self) -> np.ndarray:
        """±arctan e^(∓πz) for a hole at ±Re z > 0. That of B^N is 4 · width times this."""
        side = np.sign(self.places.real)
        return side * np.arctan(np.exp(-np.pi * side * self.places))

    def with_phases(self, phases: np.ndarray) -> "Holes":
        side = np.sign(phases.real)
        return self._replace(places=-side * np.log(np.tan(side * phases)) / np.pi)

    def packed(self, slots: int | None = None) -> "Holes":
        """With the empty slots last, and as few as will do unless `slots` says otherwise."""
        slots = int(self.present.sum(axis=1).max(initial=0)) if slots is None else slots
        margin = (0, 0), (0, max(slots - self.present.shape[1], 0))
        places, present = (np.pad(x, margin) for x in self)
        order = np.argsort(~present, axis=1, kind="stable")[:, :slots]
        places, present = (np.take_along_axis(x, order, 1) for x in (places, present))
        return Holes(np.where(present, places, _IDLE_PLACE), present)


class Unknowns(NamedTuple):
    coefficients: tuple[Array, ...]
    holes: Holes
    is_strip: bool


_IDLE_PLACE = 0.7  # of an empty slot: any place at which the equations are finite
# The values [state, point] of t_q without its holes, at the points x.
Smooth = Callable[[int, np.ndarray], np.ndarray]


@lru_cache(maxsize=4)
def _usual_on_rim(chain: Chain, basis: Basis) -> Array:
    return norms.usual_size(chain, tuple(chain.nodes), basis.rim)


@dataclass(frozen=True, eq=False)
class States:
    chain: Chain
    resolution: Resolution
    labels: np.ndarray  # which state is which, as some are lost on the way
    coefficients: tuple[np.ndarray, ...]  # for q = 1 … g − 3, each [state, function]
    holes: Holes

    @staticmethod
    def fitted(
        chain: Chain,
        resolution: Resolution,
        labels: np.ndarray,
        smooth: Smooth,
        holes: Holes,
        is_real: bool,
    ) -> "States":
        places = holes.places.real if is_real else holes.places + 0j
        made = States(chain, resolution, labels, (), holes._replace(places=places))
        coefficients = []
        for q in chain.nodes:
            rim = made.basis(q).rim
            below = None if is_real else smooth(q, rim.conj())
            coefficients.append(made.basis(q).fitted(smooth(q, rim), below))
        return replace(made, coefficients=tuple(coefficients))

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def is_real(self) -> bool:
        """Whether each t_q is held real on the real axis, which saves most of the work."""
        return self.holes.places.dtype.kind != "c"

    @property
    def unknowns(self) -> Unknowns:
        return Unknowns(self.coefficients, self.holes, self.chain.is_strip)

    @cached_property
    def _bases(self) -> tuple[Basis, Basis]:
        return bases_for(Geometry.of(self.chain, self.resolution))

    def basis(self, q: int) -> Basis:
        return self._bases[q == self.chain.p]

    def smooth(self, q: int, x: np.ndarray) -> np.ndarray:
        """At points that all states share, or at points [state, point] of their own."""
        table, own = self.basis(q).at(x), self.coefficients[q - 1]
        return own @ table.T if x.ndim == 1 else np.einsum("spf,sf->sp", table, own)

    def at(self, q: int, x: np.ndarray) -> np.ndarray:
        """[state, point]: t_q with its holes."""
        holes = self.holes.factor(self.chain.is_strip, x) if q == self.chain.p else 1
        return self.smooth(q, x) * holes

    def refitted(self, resolution: Resolution, is_real: bool | None = None) -> "States":
        is_real = self.is_real if is_real is None else is_real
        if (resolution, is_real) == (self.resolution, self.is_real):
            return self
        return States.fitted(self.chain, resolution, self.labels, self.smooth, self.holes, is_real)

    def only(self, which: np.ndarray | slice) -> "States":
        return replace(
            self,
            labels=self.labels[which],
            coefficients=tuple(x[which] for x in self.coefficients),
            holes=Holes(*(x[which] for x in self.holes)),
        )

    def labelled(self, labels: np.ndarray) -> "States":
        """Those with these labels, in this order."""
        order = np.argsort(self.labels)
        return self.only(order[np.searchsorted(self.labels, labels, sorter=order)])

    def distances(self, other: "States") -> np.ndarray:
        """How far each state is from its like in `other`, against its own size."""
        apart = [np.abs(self.holes.places - other.holes.places).max(axis=1, initial=0)]
        for q, one, two in zip(
            self.chain.nodes, self.coefficients, other.coefficients, strict=True
        ):
            basis = self.basis(q)
            size = np.maximum(basis.moduli(one) / 2, _usual_on_rim(self.chain, basis)[q - 1])
            apart.append((basis.moduli(one - two) / size).max(axis=1))
        return np.max(apart, axis=0)


def joined(parts: Sequence[States]) -> States:
    """States on one chain, at one resolution."""
    slots = max(x.holes.present.shape[1] for x in parts)
    holes = zip(*(x.holes.packed(slots) for x in parts), strict=True)
    return replace(
        parts[0],
        labels=np.concatenate([x.labels for x in parts]),
        coefficients=tuple(map(np.concatenate, zip(*(x.coefficients for x in parts), strict=True))),
        holes=Holes(*map(np.concatenate, holes)),
    )
