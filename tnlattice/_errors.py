"""The exceptions that tnlattice raises on purpose, and the argument checks everything shares."""

import operator
from collections.abc import Callable
from typing import NamedTuple, SupportsIndex, TypeVar

Choice = TypeVar("Choice")
Spelling = Callable[[str], str]  # how the reader would ask for the solver of this name


def as_keyword(solver: str) -> str:
    """In Python and in a scan file."""
    return f'solver="{solver}"'


class Remedy(NamedTuple):
    """Make all the `steps`, and then take any of the `solvers`."""

    steps: tuple[str, ...] = ()
    solvers: tuple[str, ...] = ()
    largest_size: int | None = None  # that those solvers take, if the size must shrink

    def worded(self, spell: Spelling) -> str:
        names = " or ".join(map(spell, self.solvers))
        last = f"use {names}"
        if self.largest_size:
            last = f"with {names} the largest size that fits is {self.largest_size}"
        return ", and ".join([*self.steps, last] if names else self.steps)


class Diagnosis(NamedTuple):
    """Why something failed, and the remedies, of which any one will do."""

    cause: str
    remedies: tuple[Remedy, ...]

    def worded(self, spell: Spelling) -> str:
        remedies = "; or ".join(x.worded(spell) for x in self.remedies)
        return f"{self.cause}: {remedies}" if remedies else self.cause


class Error(Exception):
    """Base of every error whose message names a cause and a remedy."""

    def __init__(self, cause: str = "", *remedies: Remedy | str) -> None:
        own = tuple(Remedy((x,)) if isinstance(x, str) else x for x in remedies)
        self._diagnosis = Diagnosis(cause, own)
        super().__init__(self._diagnosis.worded(as_keyword))

    def __reduce__(self) -> tuple[object, ...]:
        # Left to itself, Dask's tblib would rebuild it in a way that a MemoryError forbids.
        return type(self), self.args, self.__dict__


def diagnosis_of(error: Error) -> Diagnosis:
    """The inside of an error. One that was given a whole sentence has that as its cause."""
    return error._diagnosis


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
