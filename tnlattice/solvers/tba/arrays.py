"""The array library in which the equations are worked out: NumPy, or JAX inside a program."""

from collections.abc import Callable
from functools import cache
from types import ModuleType

import jax
import numpy as np

from tnlattice._arrays import Array, Namespace, Tree, is_traced

_ELEMENTARY = "arctanh", "cos", "exp", "log", "sin", "sqrt"


@cache
def _with_barriers() -> Namespace:
    """A complex elementary function is long code, which XLA would copy into each of its users.

    With each as a kernel of its own, the program compiles much sooner and runs as fast.
    """
    module = ModuleType("jax.numpy, with barriers")

    def apart(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        barrier = jax.lax.optimization_barrier
        return lambda x: barrier(function(barrier(x))) if np.iscomplexobj(x) else function(x)

    def sinh(x: Array) -> Array:
        """XLA's own complex one has twice the code of a sine."""
        return -1j * module.sin(1j * x) if np.iscomplexobj(x) else jax.numpy.sinh(x)

    elementary = {x: apart(getattr(jax.numpy, x)) for x in _ELEMENTARY}
    vars(module).update(vars(jax.numpy), **elementary, sinh=sinh)
    return module


def namespace(*values: object) -> Namespace:
    return _with_barriers() if is_traced(*values) else np


def while_loop(
    goes_on: Callable[[Tree], Array | bool], step: Callable[[Tree], Tree], now: Tree
) -> Tree:
    if is_traced(*jax.tree.leaves(now)):
        return jax.lax.while_loop(goes_on, step, now)
    while goes_on(now):
        now = step(now)
    return now
