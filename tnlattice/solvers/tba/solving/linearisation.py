"""The Jacobians of a batch of states, and their damped normal equations, in NumPy or in JAX."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from tnlattice._arrays import is_traced
from tnlattice._duals import Numbers
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.arrays import namespace, while_loop
from tnlattice.solvers.tba.discretisation.residual import Blocks, Discretised
from tnlattice.solvers.tba.discretisation.unknowns import Unknowns, distances


def _as_rows(array: Numbers, is_real: bool) -> Numbers:
    """For real unknowns, a complex equation is two real ones."""
    if not is_real:
        return array
    if not is_traced(array):
        return np.ascontiguousarray(array).view(float)
    if array.dtype.kind != "c":
        return array
    return jax.numpy.stack([array.real, array.imag], axis=-1).reshape(*array.shape[:-1], -1)


class Jacobian(NamedTuple):
    unknowns: Unknowns
    groups: list[Blocks]  # of equations
    is_row: np.ndarray  # for each real and imaginary part of the residuals

    @staticmethod
    def at(equations: Discretised, unknowns: Unknowns, misses: Numbers) -> "Jacobian":
        found = list(equations.jacobian(unknowns, misses))
        groups = [{q: _as_rows(y, unknowns.is_real) for q, y in x.items()} for x in found]
        firsts = (next(iter(x.values())) for x in found)
        is_row = np.hstack([np.tile([True, x.dtype.kind == "c"], x.shape[2]) for x in firsts])
        return Jacobian(unknowns, groups, is_row)

    def rows(self, misses: Numbers) -> Numbers:
        return _as_rows(misses + 0j, True)[:, self.is_row] if self.unknowns.is_real else misses

    def times(self, change: Numbers) -> Numbers:
        blocks = self.unknowns.blocks
        images = [sum(change[:, None, blocks[q]] @ y for q, y in x.items()) for x in self.groups]
        return namespace(change).concatenate(images, axis=2)[:, 0]

    def adjoint_times(self, rows: Numbers) -> Numbers:
        sums, start = [0] * len(self.unknowns.blocks), 0
        for group in self.groups:
            count = next(iter(group.values())).shape[2]
            own, start = rows[:, start : start + count, None].conj(), start + count
            for q, block in group.items():
                sums[q] = sums[q] + (block @ own)[:, :, 0]
        return namespace(rows).hstack(sums).conj()


def _units(equations: Discretised, unknowns: Unknowns) -> Numbers:
    """[state, unknown]. Many holes make the t_q beside them far larger than on any plateau."""
    xp, g = namespace(unknowns.holes.places), equations.known.geometry.g
    sizes = (
        xp.broadcast_to(xp.maximum(x.moduli(y).max(axis=1, keepdims=True) / g, 1), y.shape)
        for x, y in zip(equations.rims, unknowns.coefficients, strict=True)
    )
    return xp.hstack([np.ones(unknowns.holes.nodes.shape), *sizes])


def _lower_half(jacobian: Jacobian) -> list[list[Numbers]]:
    """Of the normal matrices, in blocks."""
    unknowns, sums = jacobian.unknowns, dict[tuple[int, int], Numbers]()
    for rows in jacobian.groups:
        for q, one in rows.items():
            one = one if unknowns.is_real else one.conj()
            for n, two in ((n, x) for n, x in rows.items() if n <= q):
                product = one @ two.swapaxes(1, 2)
                if (q, n) in sums:
                    product += sums[q, n]
                sums[q, n] = product
    sizes, count = [x.stop - x.start for x in unknowns.blocks], len(unknowns.holes.nodes)
    return [
        [sums.get((q, n), np.broadcast_to(0.0, (count, size, sizes[n]))) for n in range(q + 1)]
        for q, size in enumerate(sizes)
    ]


def _inverse_in_jax(lower: list[list[Numbers]], damping: Numbers) -> Callable[[Numbers], Numbers]:
    xp, stop = jax.numpy, sum(x.shape[2] for x in lower[-1])
    rows = [xp.concatenate(x, axis=2) for x in lower]
    matrix = xp.hstack([xp.pad(x, ((0, 0), (0, 0), (0, stop - x.shape[2]))) for x in rows])
    extra = damping**2 * xp.maximum(xp.einsum("sii->si", matrix).real, 1)
    factor = xp.linalg.cholesky(matrix + jax.vmap(xp.diag)(extra), symmetrize_input=False)
    # Products suit a card better than triangular solves, two of which can deadlock a CPU.
    unit = xp.broadcast_to(xp.eye(stop, dtype=factor.dtype), factor.shape)
    half = jax.scipy.linalg.solve_triangular(factor, unit, lower=True)
    return lambda x: ((half @ x[..., None]).conj().swapaxes(1, 2) @ half)[:, 0].conj()


def _inverse(lower: list[list[Numbers]], damping: Numbers) -> Callable[[Numbers], Numbers]:
    """Of each state's damped matrix, from the blocks of its lower half. NaN if it is singular."""
    if is_traced(damping, *lower[-1]):
        return _inverse_in_jax(lower, damping)
    ends = np.cumsum([0, *(x.shape[2] for x in lower[-1])])
    matrix = np.zeros((len(damping), ends[-1], ends[-1]), lower[-1][-1].dtype)
    for m, row in enumerate(lower):
        for n, block in enumerate(row):
            matrix[:, ends[m] : ends[m + 1], ends[n] : ends[n + 1]] = block
    diagonal = np.einsum("sii->si", matrix)
    diagonal += damping**2 * np.maximum(diagonal.real, 1)
    factorise, solve = get_lapack_funcs("potrf", (matrix,)), get_blas_funcs("trsv", (matrix,))
    # Transposed, each matrix is in LAPACK's order, and is the conjugate.
    factors = [factorise(x.T, overwrite_a=True, clean=False) for x in matrix]
    return lambda vectors: np.conj(
        [
            np.nan * x if has_failed else solve(upper, solve(upper, x, trans=2))
            for (upper, has_failed), x in zip(factors, vectors.conj(), strict=True)
        ]
    )


class Mode(NamedTuple):
    """For each state, the least singular value of the Jacobian, and its vector."""

    value: Numbers
    vector: Numbers


class _Refinement(NamedTuple):
    change: Numbers
    left: Numbers  # of the right side
    largest: Numbers  # of that, for each state
    is_gaining: Numbers


class Linearised:
    """The Jacobian of each state, with its damped normal matrix factorised for several steps."""

    def __init__(
        self, equations: Discretised, unknowns: Unknowns, misses: Numbers, damping: Numbers
    ) -> None:
        self.jacobian, self._damping = Jacobian.at(equations, unknowns, misses), damping
        lower, self._rims = _lower_half(self.jacobian), equations.rims
        self._units, self._diagonal = _units(equations, unknowns), [x[-1] for x in lower]
        self._inverse = _inverse(lower, (damping[:, None] / self._units).clip(tuning.LEAST_DAMPING))

    def serves(self, unknowns: Unknowns) -> bool:
        """Whether it has the least damping, and is of these states, which have hardly moved."""
        least = np.full(len(unknowns.holes.nodes), tuning.LEAST_DAMPING)
        return np.array_equal(self._damping, least) and bool(
            (distances(self._rims, unknowns, self.jacobian.unknowns) < least).all()
        )

    def softest(self) -> Mode:
        """By inverse iteration. A singular value below the damping shows as the damping."""
        xp = namespace(*self._diagonal)
        is_used = xp.hstack([xp.einsum("sii->si", x) for x in self._diagonal]) != 0  # not padding
        vectors = (is_used * np.cos(np.arange(is_used.shape[1]) ** 2.0)).astype(
            self._diagonal[-1].dtype
        )

        def step(now: tuple[int, Numbers]) -> tuple[int, Numbers]:
            unit = now[1] / xp.linalg.norm(now[1], axis=1, keepdims=True)
            return now[0] + 1, self._inverse(unit / self._units) / self._units

        vectors = while_loop(lambda x: x[0] < tuning.INVERSE_ITERATIONS, step, (0, vectors))[1]
        lengths = xp.linalg.norm(vectors, axis=1)
        return Mode(lengths**-0.5, vectors * self._units / lengths[:, None])

    def solution(self, misses: Numbers) -> Numbers:
        """[state, unknown]: the change that would cause these residuals."""
        return self._inverse(self.jacobian.adjoint_times(self.jacobian.rows(misses)))

    def refined_solution(self, jacobian: Jacobian, misses: Numbers) -> tuple[Numbers, Numbers]:
        """The `solution` for a nearby Jacobian, and the largest residual that each state keeps.

        Iterative refinement goes on while any state gains. The given Jacobian only measures what is
        left. Each step takes its adjoint from the Jacobian that was factorised, because the two
        differ by rounding noise in the rows of the holes. An adjoint that did not match the normal
        matrix would have that noise magnified, and the steps would diverge.
        """
        wanted, xp = jacobian.rows(misses), namespace(misses)

        def step(now: _Refinement) -> _Refinement:
            change = now.change + self._inverse(self.jacobian.adjoint_times(now.left))
            left = wanted - jacobian.times(change)
            largest = abs(left).max(axis=1)
            is_gaining = (largest < tuning.CONTRACTION * now.largest).any()
            return _Refinement(change, left, largest, is_gaining)

        zero = xp.zeros((len(wanted), jacobian.unknowns.blocks[-1].stop), wanted.dtype)
        first = _Refinement(zero, wanted, xp.full(len(wanted), np.inf), np.True_)
        last = while_loop(lambda x: x.is_gaining, step, first)
        return last.change, last.largest


class Lineariser:
    """On the host it keeps Newton's last factorisation, which mostly serves the derivatives too."""

    def __init__(self, equations: Discretised) -> None:
        self.equations = equations
        self._last: Linearised | None = None

    def at(self, unknowns: Unknowns, misses: Numbers, damping: Numbers) -> Linearised:
        self._last = None  # to free its memory
        found = Linearised(self.equations, unknowns, misses, damping)
        self._last = None if is_traced(unknowns.holes.places) else found
        return found

    def inverse_at(self, solution: Unknowns) -> Callable[[Numbers], tuple[Numbers, Numbers]]:
        """`refined_solution`, for the Jacobian there."""
        misses = np.zeros(solution.holes.nodes.shape)
        if self._last and self._last.serves(solution):
            jacobian = Jacobian.at(self.equations, solution, misses)
            return partial(self._last.refined_solution, jacobian)
        own = self.at(solution, misses, np.full(len(misses), tuning.LEAST_DAMPING))
        return partial(own.refined_solution, own.jacobian)
