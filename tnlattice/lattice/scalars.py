"""Angles that may be Python numbers, NumPy scalars or JAX tracers."""

import cmath
import sys
from typing import Any

import numpy as np

from tnlattice._errors import InputError

Angle = Any
Array = Any
Namespace = Any  # numpy or jax.numpy


def is_traced(value: Any) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def namespace(*values: Any) -> Namespace:
    return sys.modules["jax"].numpy if any(map(is_traced, values)) else np


def checked_angle(name: str, value: Any) -> Angle:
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
