"""The angles of a row, which may be Python numbers, NumPy scalars or JAX tracers."""

import cmath
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from tnlattice._arrays import Angle, Array, is_traced
from tnlattice._errors import InputError

NAMES = ("u", "mu", "xi_left", "xi_right")
RING_NAMES = ("u", "xi_seam")
SAME_ANGLE = 1e-14
CONFORMAL_WITHIN = 1e-9


class Angles(NamedTuple):
    u: Array
    mu: Array
    left: tuple[Array, ...] = ()  # the ξ of each of the boundary's own columns
    right: tuple[Array, ...] = ()  # or of a ring's seam

    def flat(self) -> tuple[Array, ...]:
        """For a solver that does not care what they mean."""
        return self.u, self.mu, *self.left, *self.right

    @staticmethod
    def from_flat(values: Sequence[Array], left_count: int) -> "Angles":
        u, mu, *xis = values
        return Angles(u, mu, tuple(xis[:left_count]), tuple(xis[left_count:]))

    def places(self) -> dict[str, int]:
        """Where each name stands in `flat()`. A side with no ξ, or several, has none."""
        found = {"u": 0, "mu": 1}
        if len(self.left) == 1:
            found["xi_left"] = 2
        if len(self.right) == 1:
            found["xi_right"] = found["xi_seam"] = 2 + len(self.left)
        return found

    def named(self) -> dict[str, Array]:
        return {name: self.flat()[place] for name, place in self.places().items()}


def checked_angle(name: str, value: Angle) -> Array:
    """One finite number in double precision, real unless it has an imaginary part."""
    if is_traced(value):
        traced = cast(Array, value)
        if traced.shape == ():
            return traced.astype(complex if traced.dtype.kind == "c" else float)
        raise InputError(f"{name} must be a single number: use jax.vmap for several")
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.shape != () or array.dtype.kind not in "iufc":
        hint = "use jax.vmap for several" if array.ndim else "write it as 2.5 * model.lam"
        raise InputError(f"{name} must be a single number in radians, not {value!r}: {hint}")
    number = complex(array)
    if not cmath.isfinite(number):
        raise InputError(f"{name} is {value}: give a finite number of radians")
    return cast(Array, np.complex128(number) if number.imag else np.float64(number.real))
