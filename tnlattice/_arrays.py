"""Numbers that may live in NumPy or in JAX, and their scale kept apart. Imports no JAX."""

import sys
from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar, Union

import numpy as np

if TYPE_CHECKING:
    import jax

Array: TypeAlias = Union[np.ndarray, "jax.Array"]
Angle: TypeAlias = Union[float, complex, np.inexact, np.ndarray, "jax.Array"]
Tree = TypeVar("Tree")
Namespace: TypeAlias = ModuleType  # numpy or jax.numpy; an argument of this type is named xp


def is_traced(*values: object) -> bool:
    for value in values:  # a plain loop, as small solves ask this very often
        jax = type(value) is not np.ndarray and sys.modules.get("jax")
        if jax and isinstance(value, jax.core.Tracer):
            return True
    return False


def namespace(*values: object) -> Namespace:
    return sys.modules["jax"].numpy if is_traced(*values) else np


def picked(tree: Tree, which: Array | slice | int) -> Tree:
    """Each of its arrays at these places of the first axis."""
    return sys.modules["jax"].tree.map(lambda x: x[which], tree)


def known(value: Array) -> Array | None:
    """Its value, which a derivative leaves known and `jit` or `vmap` does not."""
    value = sys.modules["jax"].lax.stop_gradient(value) if is_traced(value) else value
    return None if is_traced(value) else np.asarray(value)


def unfolded(table: np.ndarray, xp: Namespace) -> Array:
    """A constant that the compiler leaves alone. It would store each large index made from it."""
    return table if xp is np else sys.modules["jax"].lax.optimization_barrier(xp.asarray(table))


def derivative_order(*values: Array) -> int:
    """How many derivatives JAX is taking. Those from outside a `jit` come later, and are unseen."""
    if not is_traced(*values):
        return 0
    jax, orders = sys.modules["jax"], [0]

    @partial(jax.custom_jvp, nondiff_argnums=(0,))
    def probe(order: int, numbers: tuple[Array, ...]) -> tuple[Array, ...]:
        return numbers

    @probe.defjvp
    def _(order: int, primals: tuple, tangents: tuple) -> tuple:
        orders.append(order)
        return probe(order + 1, *primals), *tangents

    probe(1, values)
    return max(orders)


class Scaled(NamedTuple):
    """mantissa · 2^exponent. Powers of two change no digit, and have no derivative."""

    mantissa: Array
    exponent: Array


def binary_exponent(array: Array, xp: Namespace) -> Array:
    """The power of two of the largest entry; 0 if that is zero or not finite."""
    if is_traced(array):
        array = sys.modules["jax"].lax.stop_gradient(array)
    peak = xp.abs(array).max()
    return xp.floor(xp.log2(xp.where((peak > 1e-300) & (peak < np.inf), peak, 1.0)))


def normalised(array: Array, xp: Namespace) -> Scaled:
    exponent = xp.minimum(binary_exponent(array, xp), 1000)
    return Scaled(array * 2.0**-exponent, exponent)


def scaled_product(factors: Array, xp: Namespace) -> Scaled:
    """The product of a vector's entries, even if it is past the range of a float."""
    return product([constant(1), *(normalised(factor, xp) for factor in factors)])


def times_power_of_two(array: Array, exponent: Array, xp: Namespace) -> Array:
    """Past the range of a float this gives ±∞ or 0, and never NaN."""
    if array.dtype.kind == "c":
        real, imaginary = (times_power_of_two(x, exponent, xp) for x in (array.real, array.imag))
        if xp is not np:
            return sys.modules["jax"].lax.complex(real, imaginary)
        return np.stack([real, imaginary], axis=-1).view(complex)[..., 0]
    exponent = xp.clip(exponent, -2400, 2400)
    third = xp.floor(exponent / 3)
    with np.errstate(over="ignore"):
        if xp is np and np.abs(exponent).max() < 1000:  # one pass over a long vector, not three
            return array * 2.0**exponent
        return array * 2.0**third * 2.0**third * 2.0 ** (exponent - 2 * third)


def unscaled(number: Scaled, xp: Namespace) -> Array:
    return times_power_of_two(number.mantissa, number.exponent, xp)


def reciprocal(number: Scaled, xp: Namespace) -> Scaled:
    """NaN at a zero, where rounding must not make the quotient look finite."""
    is_zero = xp.abs(unscaled(number, xp)) < 1e-12
    return Scaled(1 / xp.where(is_zero, np.nan, number.mantissa), -number.exponent)


def product(numbers: Sequence[Scaled]) -> Scaled:
    mantissa, exponent = numbers[0]
    for number in numbers[1:]:
        mantissa, exponent = mantissa * number.mantissa, exponent + number.exponent
    return Scaled(mantissa, exponent)


def constant(value: float) -> Scaled:
    return Scaled(np.asarray(value, float), np.zeros(()))
