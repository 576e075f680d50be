"""Angles that may be Python numbers, NumPy scalars or JAX tracers."""

import cmath

import numpy as np

from tnlattice._arrays import Angle, Array, Namespace, is_traced, namespace
from tnlattice._errors import InputError

__all__ = ["Angle", "Array", "Namespace", "checked_angle", "is_traced", "namespace"]


def checked_angle(name: str, value: Angle) -> Angle:
    """One finite number in double precision, real unless it has an imaginary part."""
    if is_traced(value):
        if value.shape == ():
            return value.astype(complex if value.dtype.kind == "c" else float)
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
    return np.complex128(number) if number.imag else np.float64(number.real)
