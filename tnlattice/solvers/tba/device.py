"""The Gauss–Newton steps of many states at many points, as one JAX program.

Every axis is padded to one of a few lengths, so the points of a scan share a handful of programs.
The equations of the holes need the basis at moving places. They are few, and come from the host.
"""

from collections.abc import Hashable, Sequence
from itertools import accumulate
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from tnlattice._arrays import Array
from tnlattice.machine.compiling import compiled
from tnlattice.machine.memory import budget
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.collocation import hole_jacobian, hole_residuals, rows_for
from tnlattice.solvers.tba.newton import Mode, Solution, damping_for, shifted, solved
from tnlattice.solvers.tba.residuals import Blocks, Rows
from tnlattice.solvers.tba.states import States, Unknowns

_BYTES_PER_ENTRY = 400  # of a normal matrix, with its factor and the Jacobian behind it


class _Moving(NamedTuple):
    """What changes from step to step."""

    unknowns: Unknowns
    hole_residuals: Array
    hole_jacobian: Blocks

    @staticmethod
    def of(states: States) -> "_Moving":
        return _Moving(states.unknowns, hole_residuals(states), hole_jacobian(states))


class _Step(NamedTuple):
    misfits: Array  # before the step
    changes: Sequence[Array]  # by the block of the unknowns
    softest: Sequence[Array]
    stiffness: Array


class Form(NamedTuple):
    """A tree without its arrays, and their padded shapes. Equal forms share a program."""

    structure: Any
    constants: tuple[Hashable, ...]  # None stands for an array
    shapes: tuple[tuple[int, ...], ...]

    def filled(self, arrays: Sequence[Array]) -> Any:
        given = iter(arrays)
        return self.structure.unflatten([next(given) if x is None else x for x in self.constants])


def _padded_length(length: int) -> int:
    """The next of 0, 1, 2, 3, 4, 6, 8, 12, 16, 24, …"""
    unit = 1 << max((length - 1).bit_length() - 2, 0)
    return -(-length // unit) * unit


def _taken_apart(tree: object) -> tuple[Form, list[np.ndarray]]:
    """A row of zeros has no weight, and a column of zeros no effect."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [
        np.pad(x, [(0, _padded_length(n) - n) for n in x.shape])
        for x in leaves
        if isinstance(x, np.ndarray)
    ]
    constants = tuple(None if isinstance(x, np.ndarray) else x for x in leaves)
    return Form(structure, constants, tuple(x.shape for x in arrays)), arrays


def _step(system: list[Rows], moving: _Moving) -> _Step:
    unknowns = moving.unknowns
    misses = [*(x.residuals(unknowns, jnp) for x in system), moving.hole_residuals]
    jacobian = [*(x.jacobian(unknowns, jnp) for x in system), moving.hole_jacobian]
    sizes = [x.shape[1] for x in (unknowns.holes.places, *unknowns.coefficients)]
    is_real, count = unknowns.holes.places.dtype.kind != "c", len(moving.hole_residuals)

    def products(one: Array, two: Array) -> Array:
        if is_real:  # a complex equation is two real ones
            one, two = (jnp.concatenate([x.real, x.imag], axis=2) for x in (one, two))
        return one.conj() @ two.swapaxes(1, 2)

    sums = [[jnp.zeros((count, m, n)) for n in [*sizes, 1]] for m in sizes]
    for blocks, miss in zip(jacobian, misses, strict=True):
        for q, one in blocks.items():
            for n, two in [*((n, x) for n, x in blocks.items() if n <= q), (-1, miss[:, None])]:
                sums[q][n] += products(one, two)
    lower, gradient = jnp.split(jnp.block(sums), [sum(sizes)], axis=2)
    misfits, diagonal = jnp.abs(jnp.hstack(misses)).max(axis=1), jnp.einsum("sii->si", lower).real
    damping = damping_for(misfits, jnp)[:, None] ** 2 * jnp.maximum(diagonal, 1)
    factor = jnp.linalg.cholesky(lower + jax.vmap(jnp.diag)(damping), symmetrize_input=False)
    softest = (np.cos(np.arange(sum(sizes)) ** 2.0) * (diagonal > 0))[..., None]
    # One chain of solves: side by side, two batched ones can deadlock in a CPU's thread pool.
    for _ in range(tuning.INVERSE_ITERATIONS):
        sides = jnp.dstack([gradient, softest / jnp.linalg.norm(softest, axis=1)[:, None]])
        change, softest = jnp.split(cho_solve((factor, True), sides), 2, axis=2)
    lengths = jnp.linalg.norm(softest, axis=1)
    vectors = -change[..., 0], softest[..., 0] / lengths
    changes, modes = (jnp.split(x, list(accumulate(sizes))[:-1], axis=1) for x in vectors)
    return _Step(misfits, changes, modes, lengths[:, 0] ** -0.5)


@compiled(1)
def batched_step(
    forms: tuple[Form, Form], system: Sequence[Array], moving: Sequence[Array]
) -> _Step:
    """Each array has the point as its first axis."""
    return jax.vmap(lambda x, y: _step(forms[0].filled(x), forms[1].filled(y)))(system, moving)


def _stacked(points: Sequence[list[np.ndarray]], width: int) -> list[np.ndarray]:
    return [np.stack(x) for x in zip(*points, *[points[-1]] * (width - len(points)), strict=True)]


def _unpadded(states: States, blocks: Sequence[Array]) -> np.ndarray:
    own = states.holes.places, *states.coefficients
    return np.hstack([x[: len(y), : y.shape[1]] for x, y in zip(blocks, own, strict=True)])


def _of_one_form(
    forms: tuple[Form, Form], systems: list[list[np.ndarray]], guesses: list[States], width: int
) -> list[Solution]:
    """A point that plain steps do not settle goes to the host, whose steps are damped."""
    system, now = jax.device_put(_stacked(systems, width)), list(guesses)
    found: dict[int, Solution] = {}
    for _ in range(tuning.DEVICE_STEPS):
        moving = _stacked([_taken_apart(_Moving.of(x))[1] for x in now], width)
        steps = jax.device_get(batched_step(forms, system, moving))
        for n, states in [(n, x) for n, x in enumerate(now) if n not in found]:
            step, count = jax.tree.map(itemgetter(n), steps), len(states)
            now[n], misfits = shifted(states, _unpadded(states, step.changes)), step.misfits[:count]
            is_settled = now[n].distances(states) < states.resolution.settled
            if (is_settled & (misfits < states.resolution.misfit)).all():
                softest = Mode(_unpadded(states, step.softest), step.stiffness[:count])
                found[n] = Solution(now[n], misfits, softest)
        if len(found) == len(guesses):
            break
    return [found.get(n) or solved(x) for n, x in enumerate(guesses)]


@np.errstate(all="ignore")  # a guess that overflows does not converge
def solved_on_device(guesses: list[States]) -> list[Solution]:
    systems, groups = [], dict[tuple[Form, Form], list[int]]()
    for n, guess in enumerate(guesses):
        form, arrays = _taken_apart(rows_for(guess))
        groups.setdefault((form, _taken_apart(_Moving.of(guess))[0]), []).append(n)
        systems.append(arrays)
    found: dict[int, Solution] = {}
    for forms, members in groups.items():
        first = guesses[members[0]]
        entries = len(first) * sum(x.shape[1] for x in first.coefficients) ** 2
        room = int(budget().bytes // (entries * first.holes.places.itemsize / 8 * _BYTES_PER_ENTRY))
        width = min(_padded_length(len(members)), room)
        for start in range(0, len(members), width) if width else ():
            own = members[start : start + width]
            batch = [systems[n] for n in own], [guesses[n] for n in own]
            found |= zip(own, _of_one_form(forms, *batch, width), strict=True)
    return [found.get(n) or solved(x) for n, x in enumerate(guesses)]
