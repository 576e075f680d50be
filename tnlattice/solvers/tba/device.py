"""Newton's method, the energies and their derivatives for many states, as one JAX program.

Each *lane* carries one state from an anchor point to a point nearby. All arrays are padded to a few
fixed lengths, so every anchor of a batch, and both of its bases, share the program.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from tnlattice._arrays import picked
from tnlattice._duals import Numbers
from tnlattice.machine.compiling import compiled
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.basis import Functions
from tnlattice.solvers.tba.discretisation.residual import Collocated, Discretised, Sample
from tnlattice.solvers.tba.discretisation.unknowns import Holes, Rim, Unknowns, distances
from tnlattice.solvers.tba.observables.energies import Correction
from tnlattice.solvers.tba.observables.reading import Observable, Reading, reading
from tnlattice.solvers.tba.problem.factors import Factors, Jet
from tnlattice.solvers.tba.problem.geometry import Column
from tnlattice.solvers.tba.problem.norms import Known, NearPoles
from tnlattice.solvers.tba.solving.continuation import regularity
from tnlattice.solvers.tba.solving.linearisation import Lineariser
from tnlattice.solvers.tba.solving.newton import iterated

UNIT = 32  # of the padded lengths


class Job(NamedTuple):
    """The states of an anchor on one basis."""

    equations: Discretised
    correction: Correction
    observable: Observable
    unknowns: Unknowns
    tangents: Unknowns  # each array is [state, parameter, …], along the observable's axes


class Lanes(NamedTuple):
    unknowns: Unknowns
    guesses: Holes
    reading: Reading
    is_near: Numbers  # to its guess, and on its tower


def rounded_up(length: int, unit: int = UNIT) -> int:
    return max(-(-length // unit), 1) * unit


def _filled(array: Numbers, axis: int, length: int, value: Numbers = 0) -> Numbers:
    """Padded. A function that vanishes has no effect, and neither has an equation of weight 0."""
    shape = list(array.shape)
    shape[axis] = length - shape[axis]
    return np.concatenate([array, np.full(shape, value, array.dtype)], axis)


def _repeats(array: Numbers, axis: int, length: int) -> Numbers:
    return _filled(array, axis, length, array.take([-1], axis))


def _functions(own: Functions, size: int) -> Functions:
    poles = _repeats(own.poles, 0, size // 2)
    mixing = _filled(_filled(own.mixing, 1, size // 2), 2, size)
    return own._replace(poles=poles, mixing=mixing, constants=_filled(own.constants, 0, size))


def _collocated(own: Collocated, size: int) -> Collocated:
    count = 1 if len(own.points) == 1 else rounded_up(len(own.points), size)

    def sample(x: Sample) -> Sample:
        arrays = x._replace(table=_filled(x.table, 0, size), norm=None)[1:]
        return Sample(x.q, *jax.tree.map(lambda y: _repeats(y, -1, count), arrays))

    return own._replace(
        points=_repeats(own.points, 0, count),
        samples=tuple(tuple(y and sample(y) for y in x) for x in own.samples),
        terms=None,
        weights=_filled(own.weights, 1, count),
    )


def _known(own: Known) -> Known:
    def padded(table: NearPoles) -> NearPoles:
        count = rounded_up(len(table.signs), 8)
        ones = (_filled(x, 0, count, own.geometry.g / 2) for x in table[:2])
        return NearPoles(*ones, *(_filled(x, 0, count) for x in table[2:]))

    geometry = replace(
        own.geometry, columns=tuple(Column(x.level, 0) for x in own.geometry.columns)
    )
    return own._replace(
        geometry=geometry, near_poles={q: padded(x) for q, x in own.near_poles.items()}
    )


def _padded(job: Job, size: int) -> Job:
    """Without the factorisations, whose points would have to follow θ. Where they matter, the
    Jacobian is soft without them, and the host takes over."""
    (known, collocated, functions, rims), correction, observable, unknowns, tangents = job
    states = rounded_up(len(unknowns.holes.nodes))
    slots = rounded_up(unknowns.holes.nodes.shape[1], 8)
    equations = Discretised(
        known := _known(known),
        tuple(_collocated(x, size) for x in collocated if x.mixing is None),
        {q: _functions(x, size) for q, x in functions.items()},
        tuple(Rim(_repeats(_filled(x, 0, size), 2, size), _repeats(y, 0, size)) for x, y in rims),
    )
    holes = Holes(
        _filled(unknowns.holes.places, 1, slots, 1),
        _filled(unknowns.holes.nodes, 1, slots),
    )
    unknowns = Unknowns(holes, tuple(_filled(x, 1, size) for x in unknowns.coefficients))
    holes = jax.tree.map(lambda x: _filled(x, 2, slots), tangents.holes)
    tangents = Unknowns(holes, tuple(_filled(x, 2, size) for x in tangents.coefficients))
    unknowns, tangents = jax.tree.map(lambda x: _repeats(x, 0, states), (unknowns, tangents))
    seas = tuple(
        x._replace(
            known=known,
            functions=_functions(x.functions, size),
            constants=_repeats(x.constants, 0, states),
            bound=_repeats(x.bound, 0, states),
        )
        for x in correction.seas
    )
    return Job(equations, Correction(seas), observable, unknowns, tangents)


class _Form(NamedTuple):
    """A tree without its numbers. Equal forms share a program."""

    structure: Any
    constants: tuple[Hashable, ...]  # None stands for a number or an array

    def filled(self, arrays: Sequence[Numbers]) -> Any:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else x for x in self.constants])


def _taken_apart(tree: object) -> tuple[_Form, list[Numbers]]:
    leaves, structure = jax.tree.flatten(tree)
    constants = tuple(None if isinstance(x, np.ndarray | float | complex) else x for x in leaves)
    arrays = [np.asarray(x) for x, y in zip(leaves, constants, strict=True) if y is None]
    return _Form(structure, constants), jax.device_put(arrays)


def _lane(job: Job, state: Numbers, change: Numbers) -> Lanes:
    start, tangents = picked((job.unknowns, job.tangents), state[None])
    steps = (change / job.observable.wanted.axes)[:-1]
    moves = [(steps.real if start.is_real else steps) @ x for x in tangents.arrays]
    guess, correction = start.shifted(jax.numpy.hstack(moves)), job.correction.only(state[None])
    lineariser = Lineariser(job.equations.moved(change[:-1]))
    found = iterated(lineariser, tuning.FINE[0], guess)
    largest = tuning.REFIT_CORRECTION * regularity(
        job.equations.known.geometry.g, found.softest.value
    )
    is_near = distances(job.equations.rims, found.unknowns, guess) < largest
    is_near &= correction.keeps_its_tower(change, found.unknowns)
    read = reading(job.equations, correction, job.observable, change, lineariser, found)
    return picked(Lanes(found.unknowns, guess.holes, read, is_near), 0)


@compiled(1, outermost=True)
def lanes_program(
    form: _Form, arrays: Sequence[Numbers], states: Numbers, changes: Numbers
) -> Lanes:
    return jax.vmap(_lane, (None, 0, 0))(form.filled(arrays), states, changes)


@compiled(3, outermost=True)
def energy_program(g: int, in_v: int, order: int, factors: Factors, changes: Numbers) -> Jet:
    return jax.vmap(lambda x: factors.jet(g, x, in_v, order))(changes)


def _started(program: Callable[..., Any], width: int, *arrays: np.ndarray) -> Callable[[], Any]:
    """The device works on, until the function that this returns asks for the result."""
    count = len(arrays[0])
    padded = [_repeats(x, 0, rounded_up(count, width)) for x in arrays]
    parts = [program(*(x[n : n + width] for x in padded)) for n in range(0, count, width)]
    return lambda: jax.tree.map(lambda *x: np.concatenate(x)[:count], *jax.device_get(parts))


def start_lanes(job: Job, size: int, width: int, changes: np.ndarray) -> Callable[[], Lanes]:
    """A lane for each change in the variables and each state, in that order."""
    (form, arrays), count = _taken_apart(_padded(job, size)), len(job.unknowns.holes.nodes)
    states = np.tile(np.arange(count), len(changes))
    return _started(
        lambda *x: lanes_program(form, arrays, *x), width, states, changes.repeat(count, 0)
    )


def start_jets(
    factors: Factors, orders: tuple[int, int, int], width: int, changes: np.ndarray
) -> Callable[[], Jet]:
    """`Factors.jet` for each change. `orders` holds its g and its two orders."""
    count = rounded_up(len(factors.z))
    padded = Factors(_filled(factors.z, 0, count, 1), *(_filled(x, 0, count) for x in factors[1:]))
    return _started(lambda x: energy_program(*orders, padded, x), width, changes)
