"""What the solver is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

Array = Any

# Below this share of the largest eigenvalue, a number is rounding noise.
ROUNDING = 1e-13


class Family(Protocol):
    """A hashable family of matrices, holomorphic in its scalar parameters θ.

    The matrices are real if θ is. `xp` is numpy or jax.numpy.
    """

    @property
    def dim(self) -> int: ...

    def prepare(self, theta: Sequence[Array], xp: Any, transposed: bool = False) -> Any:
        """The arrays that `apply` needs."""

    def apply(self, weights: Any, vectors: Array, xp: Any) -> Array:
        """The matrix times a vector, or times each column of a matrix."""

    def symmetric_at(self, theta: Sequence[Array]) -> Any:
        """Asked only when the caller could not settle the symmetry beforehand."""

    def workspace(self) -> tuple[float, float]:
        """The entries held for each vector during an application, and by the weights."""


@dataclass(frozen=True)
class Settings:
    levels: int
    tolerance: float = 1e-10
    max_restarts: int = 1000
    lowest: bool = False  # by rising real part, not by falling modulus
    symmetric: bool = False
    spare: int = 0  # room for a large degenerate level at the cut
    lockstep: bool = False  # never end a cycle early, so that the members of a vmap stay in step

    def basis(self, dim: int) -> tuple[int, int]:
        """How many vectors a restart keeps, and how many steps follow it."""
        kept = self.levels + self.spare
        # Long vectors make the basis most of the time and memory, and a lean one adds few steps.
        if dim > (2**24 if self.lowest else 2**16):
            return kept + max(5, self.levels // 2), max(10, self.levels // 2)
        return kept + max(8, 4 * self.levels // 5), max(12, self.levels)

    def is_dense(self, dim: int) -> bool:
        return dim <= max(64, 2 * sum(self.basis(dim)))

    def slots(self, dim: int) -> int:
        """The length of every array in a `Solution`."""
        return dim if self.is_dense(dim) else self.basis(dim)[0]


class Solution(NamedTuple):
    """The first `count` slots hold the wanted levels and all that tie with the last of them."""

    values: Array
    residuals: Array
    count: Array
    converged: Array
    complete: Array  # False if the last level has more copies than there are slots
    tie: Array  # values closer than this are one level
    applications: Array
    basis: Array
    mixing: Array | None  # eigenvector i is mixing[i] @ basis; None for the basis itself

    def vectors(self, rows: Any = slice(None)) -> Array:
        return self.basis[rows] if self.mixing is None else _product(self.mixing[rows], self.basis)

    def combined(self, weights: Array) -> Array:
        """weights @ vectors(), without forming the vectors."""
        return _product(weights if self.mixing is None else weights @ self.mixing, self.basis)

    def overlaps(self, vector: Array) -> Array:
        """vectors() @ vector, without forming the vectors."""
        parts = _product(vector, self.basis.T)
        return parts if self.mixing is None else self.mixing @ parts


def _product(small: Array, basis: Array) -> Array:
    """small @ basis, which must not make a complex copy of a real basis."""
    if basis.dtype.kind == "c" or small.dtype.kind != "c":
        return small @ basis
    return small.real @ basis + 1j * (small.imag @ basis)
