"""Exact derivatives of NumPy code, by dual numbers.

JAX would compile each operation first, which takes longer than the whole solve on a CPU. Only the
operations that the functional equations use are here. Inside a JAX program `slope` is `jax.jvp`.
"""

import sys
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import count
from operator import mul
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from tnlattice._arrays import is_traced

Numbers: TypeAlias = Any  # an array of NumPy or of JAX, or a `Dual`. They share no static type

# For each argument: the change of the result r, from the argument's change d.
_RULES: dict[np.ufunc, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda d, r, a, b: d, lambda d, r, a, b: d),
    np.subtract: (lambda d, r, a, b: d, lambda d, r, a, b: -d),
    np.multiply: (lambda d, r, a, b: d * b, lambda d, r, a, b: a * d),
    np.divide: (lambda d, r, a, b: d / b, lambda d, r, a, b: -r * d / b),
    np.matmul: (lambda d, r, a, b: d @ b, lambda d, r, a, b: a @ d),
    np.power: (lambda d, r, a, b: b * a ** (b - 1) * d,),
    np.negative: (lambda d, r, a: -d,),
    np.sqrt: (lambda d, r, a: d / (2 * r),),
    np.exp: (lambda d, r, a: d * r,),
    np.log: (lambda d, r, a: d / a,),
    np.sin: (lambda d, r, a: d * np.cos(a),),
    np.cos: (lambda d, r, a: -d * np.sin(a),),
    np.sinh: (lambda d, r, a: d * np.cosh(a),),
    np.cosh: (lambda d, r, a: d * np.sinh(a),),
    np.arctanh: (lambda d, r, a: d / (1 - a * a),),
}
_tags = count()


class Dual(NDArrayOperatorsMixin):
    """value + ε slope. Each derivative has an ε of its own, and the later one is the outer."""

    def __init__(self, value: Any, slope: Any, tag: int) -> None:
        self.value, self.tag, self.shape = value, tag, value.shape
        self.slope = slope if slope.shape == value.shape else slope * np.ones(value.shape)

    def _linear(self, function: Callable[[Any], Any]) -> "Dual":
        return Dual(function(self.value), function(self.slope), self.tag)

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> "Dual":
        return self._linear(lambda x: x[index])

    @property
    def real(self) -> "Dual":
        return self._linear(lambda x: x.real)

    def sum(self, axis: int) -> "Dual":
        return self._linear(lambda x: x.sum(axis=axis))

    def reshape(self, *shape: int) -> "Dual":
        return self._linear(lambda x: x.reshape(*shape))

    def prod(self, axis: int) -> Any:
        rows = (self[(*[slice(None)] * axis, n)] for n in range(self.shape[axis]))
        return reduce(mul, rows) if self.shape[axis] else self.value.prod(axis=axis)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, a: Any, b: Any = None) -> "Dual":
        rules = _RULES[ufunc]
        if b is None:
            return Dual(result := ufunc(a.value), rules[0](a.slope, result, a.value), a.tag)
        first, second = (a.tag if type(a) is Dual else -1), (b.tag if type(b) is Dual else -1)
        x, y = (a.value if first >= second else a), (b.value if second >= first else b)
        result = ufunc(x, y)
        if first < second:
            return Dual(result, rules[1](b.slope, result, x, y), second)
        change = rules[0](a.slope, result, x, y)
        return Dual(
            result, change + rules[1](b.slope, result, x, y) if first == second else change, first
        )

    def __array_function__(self, function: Any, types: Any, given: Any, options: Any) -> "Dual":
        """Each of these is linear in its arrays."""
        if function is np.where:
            return _of_several(lambda x: function(given[0], *x), given[1:])
        if function is np.concatenate:
            return _of_several(lambda x: function(x, **options), given[0])
        return NotImplemented


def _has(number: object, tag: int) -> bool:
    return isinstance(number, Dual) and number.tag == tag


def _of_several(linear: Callable[[list[Any]], Any], arrays: Sequence[Any]) -> Dual:
    tag = max(x.tag for x in arrays if isinstance(x, Dual))
    slopes = [x.slope if _has(x, tag) else np.zeros(np.shape(plain(x))) for x in arrays]
    return Dual(linear([x.value if _has(x, tag) else x for x in arrays]), linear(slopes), tag)


def plain(number: Any) -> Numbers:
    """Its value, as a constant."""
    while isinstance(number, Dual):
        number = number.value
    return sys.modules["jax"].lax.stop_gradient(number) if is_traced(number) else number


def analytic(derivative: Callable[[Any, int], Numbers], z: Any, order: int) -> Any:
    """`derivative(z, order)`, for a function whose derivatives are all known."""
    if not isinstance(z, Dual):
        return derivative(z, order)
    value, rate = (analytic(derivative, z.value, order + n) for n in range(2))
    return Dual(value, rate * z.slope, z.tag)


def slope(function: Callable[..., Any], *arguments: tuple[Any, Numbers | None]) -> Any:
    """The derivative of an array-valued function. Each argument comes with its direction, or None.

    The function sees the very arrays that are given, so a program works out its value only once.
    """
    moving = {n: (x, y) for n, (x, y) in enumerate(arguments) if y is not None}

    def moved(*points: Any) -> Any:
        own = dict(zip(moving, points, strict=True))
        return function(*(own.get(n, x) for n, (x, _) in enumerate(arguments)))

    points, directions = zip(*moving.values(), strict=True)
    if is_traced(*points, *directions):
        jax = sys.modules["jax"]
        # JAX wants both of one type, and a real point may move in a complex direction.
        pairs = ([z.astype(jax.numpy.result_type(*x)) for z in x] for x in moving.values())
        return jax.jvp(moved, *zip(*pairs, strict=True))[1]
    tag = next(_tags)
    found = moved(*(Dual(x, y, tag) for x, y in moving.values()))
    return found.slope if _has(found, tag) else np.zeros_like(plain(found))
