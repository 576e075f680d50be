"""The residual and its Jacobian: pure functions of parameters and unknowns, in NumPy or in JAX.

Each equation on the contour is linear in each value of a t_q that it holds. So its derivative in
that value is what it gains when the value grows by one, and `equations` stays its only statement.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from tnlattice._duals import Numbers, plain, slope
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.arrays import namespace
from tnlattice.solvers.tba.discretisation.basis import Functions
from tnlattice.solvers.tba.discretisation.unknowns import HOLES, Rim, Unknowns
from tnlattice.solvers.tba.problem.equations import quantisation, undriven_terms
from tnlattice.solvers.tba.problem.norms import Known, Levels, moving_norm, norm

Blocks = dict[int, Numbers]  # by the block of the unknowns, each [state, unknown, equation]


class Sample(NamedTuple):
    """Where an equation takes one of its values of a T_q."""

    q: int
    points: Numbers
    table: Numbers  # [function, point], of t_q
    hole_points: Numbers | None  # only if the holes are part of the value
    fixed_norm: Numbers
    norm: Numbers = None


class Collocated(NamedTuple):
    """One kind of equation, for the levels that share its points."""

    equation: Callable[..., Numbers]
    find_terms: Callable[[Known, Levels, Numbers], Any]
    levels: Levels
    points: Numbers
    samples: tuple[tuple[Sample | None, ...], ...]  # by the level. None stands for T_0 or T_{g−2}
    terms: Any = None
    weights: Any = None  # [level, equation]
    mixing: Numbers | None = None  # [point, equation], if the equations combine several points
    is_real: bool = False  # whether their imaginary parts vanish by symmetry

    def with_terms(self, known: Known) -> "Collocated":
        def with_norm(x: Sample) -> Sample:
            return x._replace(norm=x.fixed_norm * moving_norm(known, x.q, x.points))

        samples = tuple(tuple(y and with_norm(y) for y in x) for x in self.samples)
        return self._replace(
            terms=self.find_terms(known, self.levels, self.points), samples=samples
        )

    def at_level(self, n: int, values: list[Numbers]) -> Numbers:
        return self.equation(type(self.terms)(*(x[n] for x in self.terms)), *values)

    def mixed(self, values: Numbers) -> Numbers:
        return values if self.mixing is None else values @ self.mixing


def _times(coefficients: Numbers, table: Numbers) -> Numbers:
    if type(coefficients) is type(table) is np.ndarray and coefficients.dtype.kind != "c":
        return (coefficients @ table.view(float)).view(complex)
    return coefficients @ table


def sampled(known: Known, unknowns: Unknowns, sample: Sample | None) -> tuple[Numbers, Numbers]:
    """Its value, and the factor by which that differs from the sum over the basis."""
    if sample is None:
        return np.ones((len(unknowns.holes.nodes), 1)), None
    factor = sample.norm
    if sample.hole_points is not None:
        factor = factor * unknowns.holes.factor(known.geometry, sample.q, sample.hole_points)
    return factor * _times(unknowns.coefficients[sample.q - 1], sample.table), factor


class Discretised(NamedTuple):
    known: Known
    collocated: tuple[Collocated, ...]
    functions: dict[int, Functions]  # of the nodes beside a driven one, which its holes need
    rims: tuple[Rim, ...]

    def moved(self, change: Numbers) -> "Discretised":
        """With this added to the system's parameters, on the same contour and basis."""
        known = self.known.moved(change)
        return self._replace(
            known=known, collocated=tuple(x.with_terms(known) for x in self.collocated)
        )

    def _beside_holes(self, q: int, unknowns: Unknowns) -> tuple[Numbers, Numbers]:
        """Where each hole's equation is imposed, and which holes are bound.

        The drive is a pure phase beside a real hole. If it is large above one, it is small below.
        """
        z = unknowns.holes.places
        if unknowns.is_real:
            return z + 0.5j, False
        above = abs(plain(self.known.drive.factor(q, plain(z) + 0.5j)))
        is_raised, is_lowered = above > 1 / tuning.DYING_DRIVE, above < tuning.DYING_DRIVE
        return z + namespace(above).where(is_raised, -0.5j, 0.5j), is_raised | is_lowered

    def _of_holes(self, q: int, unknowns: Unknowns) -> Numbers:
        """[state, slot], as if each hole were one of t_q."""
        x, is_bound = self._beside_holes(q, unknowns)
        _, f, b = undriven_terms(self.known, (q,), flat := x.reshape(-1))
        rest = (b / f).reshape(*x.shape)
        for n in self.functions.keys() & {q + 1, q - 1}:
            values = self.functions[n].values(unknowns.coefficients[n - 1], x)
            rest = rest * values * norm(self.known, n, flat).reshape(*x.shape)
            if n in self.known.drive.nodes:
                w = self.known.geometry.hole_variable(x)[:, None]
                rest = rest * unknowns.holes.factor(self.known.geometry, n, w)
        return quantisation(self.known.drive.factor(q, x), rest, is_bound)

    def _hole_residuals(self, unknowns: Unknowns) -> Numbers:
        (places, nodes), found = unknowns.holes, 0 * unknowns.holes.places
        for q in self.known.drive.nodes if nodes.shape[1] else ():
            found = namespace(places).where(nodes == q, self._of_holes(q, unknowns), found)
        return found

    def residuals(self, unknowns: Unknowns) -> Numbers:
        """[state, equation]: each kind and level in turn, and last the holes."""
        found = [
            x.weights[n] * x.mixed(x.at_level(n, [sampled(self.known, unknowns, z)[0] for z in y]))
            for x in self.collocated
            for n, y in enumerate(x.samples)
        ]
        return namespace(*found).concatenate([*found, self._hole_residuals(unknowns)], axis=1)

    def _jacobian_of(self, own: Collocated, n: int, unknowns: Unknowns) -> Blocks:
        values, factors = zip(
            *(sampled(self.known, unknowns, x) for x in own.samples[n]), strict=True
        )
        base, blocks = own.at_level(n, list(values)), Blocks()

        def add(block: int, slopes: Numbers) -> None:
            if block in blocks:
                slopes += blocks[block]
            blocks[block] = slopes

        for k, sample in ((k, x) for k, x in enumerate(own.samples[n]) if x):
            gain = own.at_level(n, [*values[:k], values[k] + 1, *values[k + 1 :]]) - base
            gain = gain * own.weights[n] if own.mixing is None else gain
            add(sample.q, (gain * factors[k])[:, None] * sample.table)
            if sample.hole_points is not None:
                moves = unknowns.holes.log_slopes(self.known.geometry, sample.q, sample.hole_points)
                add(HOLES, (gain * values[k])[:, None] * moves)
        if own.mixing is None:
            return {q: x.real for q, x in blocks.items()} if own.is_real else blocks
        return {q: own.weights[n] * own.mixed(x) for q, x in blocks.items()}

    def _hole_jacobian(self, unknowns: Unknowns, misses: Numbers) -> Blocks:
        holes, xp = unknowns.holes, namespace(unknowns.holes.places)

        def residuals(z: Numbers) -> Numbers:
            return self._hole_residuals(unknowns.with_arrays(z, *unknowns.coefficients))

        geometry, blocks = self.known.geometry, Blocks()
        others = np.zeros((1, *holes.nodes.shape[1:] * 2))  # the slopes in a neighbour's holes
        for q in self.known.drive.nodes:
            x, is_bound = self._beside_holes(q, unknowns)
            in_logs = xp.where(is_bound, self.known.drive.factor(q, x) - misses, 1)
            for n in self.functions.keys() & {q + 1, q - 1}:
                table = self.functions[n].at(x)
                values = (table @ unknowns.coefficients[n - 1][:, :, None])[..., 0]
                own = table * xp.where(holes.nodes == q, in_logs / values, 0)[..., None]
                blocks[n] = blocks.get(n, 0) + own.swapaxes(1, 2)
                if n in self.known.drive.nodes:
                    moves = holes.log_slopes(geometry, n, geometry.hole_variable(x)[:, None])
                    others = others + moves * xp.where(holes.nodes == q, in_logs, 0)[:, None]
        # Besides those each equation holds one place, so one direction gives them all.
        together = slope(residuals, (holes.places, np.ones(holes.nodes.shape)))
        slopes = xp.where(holes.present, together - others.sum(axis=1), 1)
        return {HOLES: others + slopes[:, None] * np.eye(slopes.shape[1], dtype=complex), **blocks}

    def jacobian(self, unknowns: Unknowns, misses: Numbers) -> Iterator[Blocks]:
        """In the order of the `residuals`, which are given."""
        for own in self.collocated:
            yield from (self._jacobian_of(own, n, unknowns) for n in range(len(own.levels)))
        yield self._hole_jacobian(
            unknowns, misses[:, misses.shape[1] - unknowns.holes.nodes.shape[1] :]
        )
