"""The solver "tba": exact levels at any size, ξ and μ."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import jax
import numpy as np

from tnlattice._arrays import Array, is_traced, known, namespace
from tnlattice._errors import InputError
from tnlattice._matrices import Parameters
from tnlattice.lattice.angles import Angles
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Row
from tnlattice.lattice.seams import without_braid
from tnlattice.lattice.summands import xis_of
from tnlattice.machine.devices import has_host_device
from tnlattice.machine.memory import keep_freed_pages
from tnlattice.machine.rates import rates
from tnlattice.machine.threads import one_blas_thread
from tnlattice.report.progress import Report, silent
from tnlattice.solvers.protocol import (
    Curves,
    Derivatives,
    Found,
    Labels,
    Obstacle,
    Offer,
    Problem,
    Refusal,
    Sequences,
    Solver,
    Traits,
)
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.continuum import RowsAt, flow, g_function
from tnlattice.solvers.tba.device import solved_on_device
from tnlattice.solvers.tba.following import Solutions
from tnlattice.solvers.tba.free_energy import Jet, probe_of
from tnlattice.solvers.tba.homes import bare_chain
from tnlattice.solvers.tba.levels import Levels, Request, Solved, levels_of
from tnlattice.solvers.tba.limits import sequences, stays_on_one_tower
from tnlattice.solvers.tba.lockstep import Failure, Work, alone, solved_on_host, together
from tnlattice.solvers.tba.tracing import traced_levels
from tnlattice.transfer.networks import has_pole

LARGEST_SIZE = 10**30


@contextmanager
def _on_the_host() -> Iterator[None]:
    keep_freed_pages()
    with one_blas_thread(), jax.core.eval_context():
        yield


def _as_far_as_known(row: Row) -> Row:
    """With its default for each angle that only a running program knows."""
    given, seam, sides = jax.tree.map(known, row.given), row.layout.seam, []
    ends = row.layout.ends or (None, seam and without_braid(seam))
    for own, end in zip((given.left, given.right), ends, strict=True):
        defaults = zip(own, xis_of(row.model, end), strict=True) if end else ()
        sides.append(tuple(y if x is None else x for x, y in defaults))
    is_u_known = given.mu is not None or row.given.mu is None
    return Row(
        row.layout, given._replace(u=given.u if is_u_known else None, left=sides[0], right=sides[1])
    )


def _angle_obstacle(row: Row) -> str | None:
    if row.layout.level != row.model.fusion:
        return "it needs rows of level p"
    if abs(bare_chain(row).bulk) > tuning.MOST_MU / 2:
        return f"it needs μ within {tuning.MOST_MU}λ of pλ"
    if not row.is_chain and not abs(probe_of(row).v) < 0.5:
        return "it needs 0 < u < λ" + ", with both ends moved by (μ − pλ)/2" * (not row.is_ring)
    return None


def _seconds(problem: Problem) -> float:
    row = _as_far_as_known(problem.row)
    is_at_home = not bare_chain(row).bulk and row.has_conformal_ends()
    states = (problem.levels + tuning.STATES_BESIDES) * (1 + row.is_ring) * (3 - 2 * is_at_home)
    states *= tuning.CROWDING if row.size <= tuning.CROWDED_SIZE else 1
    return tuning.SECONDS_PER_STATE * states * (row.model.coxeter - 2) ** 1.5


def _eigenvalues(levels: Levels, is_chain: bool) -> Array:
    """Past the range of a float they are ±∞ or 0, and never NaN."""
    total = levels.common.value + levels.own.value
    if is_chain:
        return total
    xp = namespace(total)
    with np.errstate(over="ignore", invalid="ignore"):
        modulus, sine = levels.signs * xp.exp(-total.real), -xp.sin(total.imag)
        # Rounding must not give an infinite real eigenvalue an infinite imaginary part.
        is_rounding = xp.isinf(modulus) & (xp.abs(sine) < tuning.REAL_WITHIN)
        parts = modulus * xp.cos(total.imag), xp.where(is_rounding, 0, modulus) * sine
    return jax.lax.complex(*parts) if xp is not np else np.stack(parts, -1).view(complex)[..., 0]


def _is_real(row: Row, levels: Levels) -> bool:
    """Where only a running program has the levels, it takes the conformal regime to be sure."""
    if any(x.dtype.kind == "c" for x in row.angles.flat()):
        return False
    if row.is_ring:
        return row.is_uniform and bool(row.is_chain or known(row.angles.u) == row.model.lam / 2)
    if (total := known(levels.common.value + levels.own.value)) is not None:
        return bool(
            np.abs(total.imag if row.is_chain else np.sin(total.imag)).max() < tuning.REAL_WITHIN
        )
    strips = row.layout.blocks.values()
    has_one_column = all(len(x.columns) <= 1 for y in strips for x in (y.left, y.right))  # type: ignore[union-attr]
    is_fixed = not is_traced(*row.angles.left, *row.angles.right)
    return row.given.mu is None and (has_one_column or (is_fixed and row.has_conformal_ends()))


def _as_found(row: Row, levels: Levels) -> Found:
    own, eigenvalues = levels.own.value.real, _eigenvalues(levels, row.is_chain)
    return Found(
        eigenvalues=eigenvalues.real if _is_real(row, levels) else eigenvalues,
        energies=levels.common.value.real + own,
        gaps=own - own[0],
        errors=(levels.errors + levels.errors[0]) * (np.arange(len(own)) > 0),
        residuals=levels.misfits,
        sectors=levels.sectors,
        converged=namespace(own).isfinite(own[0]),
        labels=Labels(levels.spins, levels.charges) if row.is_ring else None,
    )


def _request(problem: Problem) -> Request:
    places = tuple(x for x in problem.partials.places if x is not None)
    return Request(
        problem.levels,
        problem.partials.order,
        places,
        problem.is_followed,
        problem.charges,
        accuracy=problem.accuracy or np.inf,
        tolerance=problem.tolerance or np.inf,
    )


def _with_partials(problem: Problem, levels: Levels) -> Found:
    found, (places, order) = _as_found(problem.row, levels), problem.partials
    if not order:
        return found
    picks = np.array([[x == n for x in places] for n in range(len(levels.own.first.T))], float)

    def tables(jet: Jet) -> Derivatives:
        second = picks.T @ jet.second.real @ picks if order == 2 else None
        return Derivatives(jet.first.real @ picks, second)

    gaps = Jet(*(x - x[0] for x in levels.own))
    return found._replace(of_energies=tables(levels.own.plus(levels.common)), of_gaps=tables(gaps))


def _finished(works: list[Work[Solved]], may_use_device: bool) -> list[Levels | Failure]:
    """On a CPU NumPy is the faster, and one point does not repay a compilation anywhere."""
    width, solve = 1, solved_on_host
    if may_use_device and len(works) > 1 and rates().is_card:
        width, solve = tuning.DEVICE_POINTS, solved_on_device
    with _on_the_host():
        batches = (together(works[n : n + width], solve) for n in range(0, len(works), width))
        return [x.levels if isinstance(x, Solved) else x for batch in batches for x in batch]


class TbaSolver:
    name = "tba"
    traits = Traits(is_exact=True, holds_vectors=False)

    def __init__(self, exact: Solver) -> None:
        """`exact` gives the seeds."""
        self._exact = exact

    def assess(self, problem: Problem) -> Offer | Refusal:
        row = problem.row
        if problem.vectors and not problem.is_followed:
            return Refusal(Obstacle.STATES, "it gives no states")
        if any(x.dtype.kind == "c" for x in (row.angles.u, row.angles.mu)):
            return Refusal(Obstacle.ANGLES, "it needs a real u and a real μ")
        if cause := _angle_obstacle(_as_far_as_known(row)):
            return Refusal(Obstacle.ANGLES, cause)
        if problem.levels > tuning.MOST_STATES:
            return Refusal(Obstacle.LEVELS, f"it gives up to {tuning.MOST_STATES} levels")
        if row.size > LARGEST_SIZE:
            return Refusal(Obstacle.LARGE, "its largest size is 10^30")
        sees_angles = all(known(x) is not None for x in row.angles.flat())
        if not sees_angles and not has_host_device():
            cause = "under jit and vmap it calls back to the CPU: set JAX_PLATFORMS=cuda,cpu"
            return Refusal(Obstacle.TRACE, cause)
        return Offer(_seconds(problem), tuning.BYTES, sees_angles=sees_angles)

    def _work(self, row: Row, request: Request, report: Report = silent) -> Work[Solved]:
        if cause := "the weights have a pole" if has_pole(row) else _angle_obstacle(row):
            raise InputError(cause)
        return (yield from levels_of(row, request, self._exact, report))

    def _at_points(
        self, row: Row, request: Request, points: list[Parameters], is_callback: bool
    ) -> list[Levels | Failure]:
        rows = [row.at(Angles.from_flat(x, len(row.angles.left))) for x in points]
        return _finished([self._work(x, request) for x in rows], may_use_device=not is_callback)

    def _traced(self, problem: Problem) -> Levels:
        row, nearby = problem.row, _as_far_as_known(problem.row)
        parameters, request = row.angles.flat(), _request(problem)
        if row.size < tuning.PAST_ALL_SEEDS and any(known(x) is None for x in parameters):
            # A running program cannot turn to another solver, so a like problem decides now.
            with _on_the_host():
                alone(levels_of(nearby, request, self._exact, silent))
        return traced_levels(partial(self._at_points, nearby), request, parameters)

    def solve(self, problem: Problem) -> Found:
        if is_traced(*problem.row.angles.flat()):
            return _as_found(problem.row, self._traced(problem))
        with _on_the_host():
            levels, chosen, _ = alone(self._work(problem.row, _request(problem), problem.report))
        solutions = Solutions(problem.row, chosen, levels) if problem.is_followed else None
        return _with_partials(problem, levels)._replace(states=solutions)

    def solve_batch(self, problems: Sequence[Problem], width: int) -> list[Found | None]:
        found = _finished([self._work(x.row, _request(x)) for x in problems], may_use_device=True)
        return [
            _with_partials(x, y) if isinstance(y, Levels) else None
            for x, y in zip(problems, found, strict=True)
        ]

    def has_limits(self, row: Row) -> bool:
        """Whether `sequences` can follow the row's levels from its size on."""
        return isinstance(self.assess(Problem(row, 1)), Offer) and stays_on_one_tower(row)

    def sequences(self, row: Row, count: int, sizes: Sequence[int], report: Report) -> Sequences:
        with _on_the_host():
            return sequences(row, count, sizes, self._exact, report)

    def flow(
        self, model: Model, rows_at: RowsAt, scales: np.ndarray, count: int, report: Report
    ) -> Curves:
        with _on_the_host():
            return flow(model, rows_at, scales, count, self._exact, report)

    def g_function(self, model: Model, level: int, scales: np.ndarray) -> np.ndarray:
        """The factor by which a column of this level multiplies g."""
        with _on_the_host():
            return g_function(model, level, scales, self._exact)
