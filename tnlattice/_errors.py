"""The exceptions that tnlattice raises on purpose, and the argument checks everything shares."""

import operator
from typing import SupportsIndex, TypeVar

Choice = TypeVar("Choice")


class Error(Exception):
    """Base of every error whose message names a cause and a remedy."""


class InputError(Error, ValueError):
    """An argument, label or file that cannot be used."""


class ConvergenceError(Error, RuntimeError):
    """A solve that did not reach its tolerance."""


class TooLargeError(Error, MemoryError):
    """A job that would not fit in memory, refused before it starts."""


def whole_number(
    name: str, value: SupportsIndex | None, least: int, most: int | None = None
) -> int:
    """`value` as an int, if it is a whole number in the range."""
    try:
        number = None if value is None or isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or number < least or (most is not None and number > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}")
    return number


def one_of(name: str, value: object, choices: tuple[Choice, ...]) -> Choice:
    if not isinstance(value, str | None) or value not in choices:
        raise InputError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")
    return choices[choices.index(value)]
