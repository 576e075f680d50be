"""The Jacobians of a batch of states, and their damped normal equations, in NumPy or in JAX."""

from collections.abc import Callable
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


def _units(equations: Discretised, unknowns: Unknowns) -> Numbers:
    """[state, unknown]. Many holes make the t_q beside them far larger than on any plateau."""
    xp, g = namespace(unknowns.holes.places), equations.known.geometry.g
    sizes = (
        xp.broadcast_to(xp.maximum(x.moduli(y).max(axis=1, keepdims=True) / g, 1), y.shape)
        for x, y in zip(equations.rims, unknowns.coefficients, strict=True)
    )
    return xp.hstack([np.ones(unknowns.holes.nodes.shape), *sizes])


def _lower_half(jacobian: list[Blocks], unknowns: Unknowns) -> list[list[Numbers]]:
    """Of the normal matrices, in blocks."""
    sums: dict[tuple[int, int], Numbers] = {}
    for rows in jacobian:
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


class Factorised:
    """The damped normal matrix of each state."""

    def __init__(
        self, equations: Discretised, jacobian: list[Blocks], unknowns: Unknowns, damping: Numbers
    ) -> None:
        lower, self._rims = _lower_half(jacobian, unknowns), equations.rims
        self._unknowns, self._damping = unknowns, damping
        self._units, self._diagonal = _units(equations, unknowns), [x[-1] for x in lower]
        self.inverse = _inverse(lower, (damping[:, None] / self._units).clip(tuning.LEAST_DAMPING))

    def serves(self, unknowns: Unknowns, damping: np.ndarray) -> bool:
        """Whether the states have moved so little that the damping hides it."""
        return np.array_equal(damping, self._damping) and bool(
            (distances(self._rims, unknowns, self._unknowns) < tuning.LEAST_DAMPING).all()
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
            return now[0] + 1, self.inverse(unit / self._units) / self._units

        vectors = while_loop(lambda x: x[0] < tuning.INVERSE_ITERATIONS, step, (0, vectors))[1]
        lengths = xp.linalg.norm(vectors, axis=1)
        return Mode(lengths**-0.5, vectors * self._units / lengths[:, None])


class _Refinement(NamedTuple):
    change: Numbers
    left: Numbers  # of the right side
    largest: Numbers  # of that, for each state
    is_gaining: Numbers


class Linearised(NamedTuple):
    """The Jacobian of each state, factorised once for several steps."""

    unknowns: Unknowns
    jacobian: list[Blocks]
    factorised: Factorised
    is_row: np.ndarray  # for each real and imaginary part of the residuals

    def _rows(self, misses: Numbers) -> Numbers:
        return _as_rows(misses + 0j, True)[:, self.is_row] if self.unknowns.is_real else misses

    def _solution(self, misses: Numbers) -> Numbers:
        sums, start = [0] * len(self.unknowns.blocks), 0
        for rows in self.jacobian:
            count = next(iter(rows.values())).shape[2]
            miss, start = misses[:, start : start + count, None].conj(), start + count
            for q, block in rows.items():
                sums[q] = sums[q] + (block @ miss)[:, :, 0]
        return self.factorised.inverse(namespace(misses).hstack(sums).conj())

    def solution(self, misses: Numbers) -> Numbers:
        """[state, unknown]: the change that would cause these residuals."""
        return self._solution(self._rows(misses))

    def refined_solution(self, misses: Numbers) -> tuple[Numbers, Numbers]:
        """By iterative refinement, for as long as a state gains. With its largest residual."""
        wanted, blocks, xp = self._rows(misses), self.unknowns.blocks, namespace(misses)

        def step(now: _Refinement) -> _Refinement:
            change = now.change + self._solution(now.left)
            images = [
                sum(change[:, None, blocks[q]] @ y for q, y in x.items()) for x in self.jacobian
            ]
            left = wanted - xp.concatenate(images, axis=2)[:, 0]
            largest = abs(left).max(axis=1)
            is_gaining = (largest < tuning.CONTRACTION * now.largest).any()
            return _Refinement(change, left, largest, is_gaining)

        zero = xp.zeros((len(wanted), blocks[-1].stop), wanted.dtype)
        first = _Refinement(zero, wanted, xp.full(len(wanted), np.inf), np.True_)
        last = while_loop(lambda x: x.is_gaining, step, first)
        return last.change, last.largest


class Lineariser:
    """On the host it keeps the last factorisation, which mostly serves the derivatives too."""

    def __init__(self, equations: Discretised) -> None:
        self.equations = equations
        self._last: Factorised | None = None

    def at(self, unknowns: Unknowns, misses: Numbers, damping: Numbers) -> Linearised:
        groups = list(self.equations.jacobian(unknowns, misses))
        jacobian = [{q: _as_rows(y, unknowns.is_real) for q, y in x.items()} for x in groups]
        firsts = (next(iter(x.values())) for x in groups)
        is_row = np.hstack([np.tile([True, x.dtype.kind == "c"], x.shape[2]) for x in firsts])
        if not (self._last and (factorised := self._last).serves(unknowns, damping)):
            factorised = Factorised(self.equations, jacobian, unknowns, damping)
        self._last = None if is_traced(unknowns.holes.places) else factorised
        return Linearised(unknowns, jacobian, factorised, is_row)
