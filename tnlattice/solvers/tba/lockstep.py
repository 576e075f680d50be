"""Work on several points at once, so that their Newton solves can share a batch.

A piece of work is a generator: it yields each guess that it wants solved, and is sent the solution.
"""

from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

from tnlattice._errors import Error
from tnlattice.solvers.protocol import DeclinedError
from tnlattice.solvers.tba.newton import Solution, solved
from tnlattice.solvers.tba.states import States

Result = TypeVar("Result")
Work = Generator[States, Solution, Result]
Failure = DeclinedError | Error


def alone(work: Work[Result]) -> Result:
    try:
        guess = next(work)
        while True:
            guess = work.send(solved(guess))
    except StopIteration as done:
        return done.value


def solved_on_host(guesses: list[States]) -> list[Solution]:
    return [solved(x) for x in guesses]


def together(
    works: Sequence[Work[Result]], solve: Callable[[list[States]], list[Solution]]
) -> list[Result | Failure]:
    """One that fails gives its error, and leaves the others alone."""
    results: dict[int, Result | Failure] = {}
    answers: dict[int, Solution | None] = dict.fromkeys(range(len(works)))
    while answers:
        guesses = {}
        for n, answer in answers.items():
            try:
                guesses[n] = next(works[n]) if answer is None else works[n].send(answer)
            except StopIteration as done:
                results[n] = done.value
            except (DeclinedError, Error) as error:
                results[n] = error
        answers = dict(zip(guesses, solve(list(guesses.values())), strict=True))
    return [results[n] for n in range(len(works))]
