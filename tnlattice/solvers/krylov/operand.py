"""One matrix of a family, with its weights: what the iteration applies."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax

from tnlattice._arrays import Array, Namespace
from tnlattice._matrices import Family, Parameters, Weights
from tnlattice.solvers.krylov.problem import Settings


class Method(NamedTuple):
    """The static side of a solve. Equal methods share compiled programs."""

    family: Family
    settings: Settings
    transposed: bool = False


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Operator:
    weights: Weights
    reverse: Weights | None  # of the transpose, for A†A
    family: Family = field(metadata={"static": True})
    transposed: bool = field(metadata={"static": True})

    @staticmethod
    def of(method: Method, parameters: Parameters, xp: Namespace) -> "Operator":
        family, transposed = method.family, method.transposed
        reverse = family.prepare(parameters, xp, not transposed) if method.settings.proxy else None
        return Operator(family.prepare(parameters, xp, transposed), reverse, family, transposed)

    def times(self, vectors: Array, xp: Namespace) -> Array:
        return self.family.apply(self.weights.arrays, vectors, xp, self.transposed)

    def iterated(self, vector: Array, xp: Namespace) -> Array:
        """The matrix or its proxy, times a vector."""
        image = self.times(vector, xp)
        if self.reverse is None:
            return image
        return self.family.apply(self.reverse.arrays, image.conj(), xp, not self.transposed).conj()
