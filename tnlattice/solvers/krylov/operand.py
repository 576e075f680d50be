"""One matrix of a family, with its weights: what the iteration applies."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tnlattice._arrays import Array, Namespace
from tnlattice._matrices import Family, Flag, Parameters, Weights
from tnlattice.machine.compiling import compiled
from tnlattice.solvers.krylov.problem import Settings


class Method(NamedTuple):
    """The static side of a solve. Equal methods share compiled programs."""

    family: Family
    settings: Settings


@compiled(1, outermost=True)
def _application(family: Family, arrays: Sequence[Array], x: Array) -> Array:
    return family.apply(arrays, x, jnp)


class Point(NamedTuple):
    """Which matrix of a family."""

    parameters: Parameters
    transposed: Flag = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Operator:
    weights: Weights
    reverse: Weights | None  # of the transpose, for A†A
    family: Family = field(metadata={"static": True})

    @staticmethod
    def of(method: Method, point: Point, xp: Namespace) -> "Operator":
        (family, settings), (parameters, transposed) = method, point
        reverse = family.prepare(parameters, xp, transposed ^ True) if settings.proxy else None
        return Operator(family.prepare(parameters, xp, transposed), reverse, family)

    def _applied(self, weights: Weights, vectors: Array, xp: Namespace) -> Array:
        if xp is np:
            return self.family.apply(weights.arrays, vectors, np)
        return _application(self.family, weights.arrays, vectors)

    def times(self, vectors: Array, xp: Namespace) -> Array:
        return self._applied(self.weights, vectors, xp)

    def iterated(self, vector: Array, xp: Namespace) -> Array:
        """The matrix or its proxy, times a vector."""
        image = self.times(vector, xp)
        if self.reverse is None:
            return image
        return self._applied(self.reverse, image.conj(), xp).conj()
