"""Refuse `jax.grad` and `jax.jit` in the functions that work on plain numbers. Imports no JAX."""

import sys
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import ParamSpec, TypeVar

from tnlattice._arrays import is_traced
from tnlattice._errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _holds_tracer(value: object) -> bool:
    """Boundaries and seams hold angles, and are no pytrees."""
    if isinstance(value, dict):
        return any(map(_holds_tracer, value.values()))
    if isinstance(value, list | tuple):
        return any(map(_holds_tracer, value))
    if is_dataclass(value) and not isinstance(value, type):
        return any(_holds_tracer(getattr(value, x.name, None)) for x in fields(value))
    return is_traced(*sys.modules["jax"].tree.leaves(value))


def _is_from_tracing(error: Exception) -> bool:
    if (jax := sys.modules.get("jax")) is None:
        return False
    kinds = "TracerArrayConversion", "TracerIntegerConversion", "ConcretizationType"
    return isinstance(error, tuple(getattr(jax.errors, f"{x}Error") for x in kinds))


def cannot_trace(name: str) -> InputError:
    return InputError(
        f"{name} cannot be traced: call it outside jit, grad and vmap, or use tn.spectrum, whose "
        "eigenvalues, energies and gaps can be"
    )


def untraced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """It raises `InputError` if an argument holds a tracer, or if a tracer stops the work."""

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if "jax" in sys.modules and _holds_tracer((args, kwargs)):
            raise cannot_trace(function.__qualname__)
        try:
            return function(*args, **kwargs)
        except TypeError as error:
            if _is_from_tracing(error):
                raise cannot_trace(function.__qualname__) from None
            raise

    return guarded
