"""The Krylov solver on the sectors of a row: exact, for any angles, at small sizes."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from tnlattice._arrays import is_traced, known, namespace
from tnlattice._errors import ConvergenceError, TooLargeError
from tnlattice._matrices import Kind, scalar_type
from tnlattice.lattice.blocks import Strip
from tnlattice.lattice.rows import Row
from tnlattice.machine.memory import budget, gigabytes
from tnlattice.machine.rates import CPU, rates
from tnlattice.solvers.krylov.autodiff import leading_levels
from tnlattice.solvers.krylov.batches import batched
from tnlattice.solvers.krylov.jobs import as_found, is_skewed, job_for, planned, with_partials
from tnlattice.solvers.krylov.levels import Job, entries_for, evaluate
from tnlattice.solvers.krylov.one_sector import first_try, in_one_sector
from tnlattice.solvers.krylov.problem import Settings
from tnlattice.solvers.krylov.solver import runs_on_host
from tnlattice.solvers.protocol import (
    DeclinedError,
    Found,
    Obstacle,
    Offer,
    Problem,
    Refusal,
    Traits,
    failed_unless,
)
from tnlattice.transfer.memory import Entries, bytes_needed, require_memory, shortage
from tnlattice.transfer.networks import network_of
from tnlattice.transfer.sectors import BlockedSector, for_device, sectors_of
from tnlattice.transfer.shortcuts import RowShortcuts

# Fitted to the cases of experiments/slow_corners.py, and mostly right within a factor of two.
_APPLICATIONS, _FOR_EACH_LEVEL = 35, 5
_FEW_LEVELS = 20  # more take longer to orthogonalise
_GENERAL_FACTOR, _LEFT_FACTOR, _COMPLEX_FACTOR = 1.7, 1.7, 3
_CROWDED_FACTOR = 2  # the levels of a ring or a Hamiltonian lie closer
# To compile a batch, and what a single solve spends in Python, which a batch does not.
_SECONDS_FOR_A_BATCH, _EACH_SOLVE = 4.0, 0.018
_SAME_ENERGY = 1e-7
_NO_VECTORS = (
    "this far from μ = pλ the eigenvectors are too nearly parallel for double precision",
    "leave out vectors=True, or take a smaller size",
)


def _seconds(problem: Problem) -> float:
    row, job = problem.row, job_for(problem)
    steps = _APPLICATIONS + _FOR_EACH_LEVEL * problem.levels
    steps *= _CROWDED_FACTOR ** (row.is_ring + row.is_chain)
    if job.settings.is_dense(dim := max(x.dim for x in job.families)):
        steps = dim
    sectors, own = sectors_of(row.layout), CPU
    if job.settings.on_card:
        sectors, own = for_device(sectors), rates()
    per_state = own.orthogonalising * max(problem.levels / _FEW_LEVELS, 1)
    each = sum(x.seconds() + per_state * x.dim for x in sectors)
    each *= 1 if job.symmetric else _GENERAL_FACTOR
    each *= _LEFT_FACTOR if job.settings.needs_errors and Kind.GENERAL in job.kinds else 1
    each *= _COMPLEX_FACTOR if scalar_type(row.angles.flat()) is complex else 1
    programs = sum(not runs_on_host(x, job.settings) for x in job.families)
    return steps * each + own.compiling * programs


def _entries(problem: Problem, order: int, traced: bool) -> Entries:
    def entries(row: Row) -> float:
        return entries_for(job_for(replace(problem, row=row, start=None), traced), order, traced)

    return entries


def _guard(problem: Problem, traced: bool, order: int) -> None:
    require_memory(problem.row, _entries(problem, order, traced))


def _untraced(problem: Problem, job: Job) -> Problem:
    """A like problem that holds no tracer, as JAX may ask for derivatives after the trace."""
    angles, model = problem.row.angles, problem.row.model
    zeros = jax.tree.map(lambda x: x.dtype.type(0), angles)
    if any(kind in (Kind.SYMMETRIC, Kind.NORMAL) for kind in job.kinds):
        isotropic = model.lam / 2 if job.symmetric else 0
        zeros = zeros._replace(u=zeros.u + isotropic, mu=zeros.mu + model.default_mu)
    # A complex zero would count as real.
    blank = jax.tree.map(lambda x: x + 1j if x.dtype.kind == "c" else x, zeros)
    return replace(problem, row=problem.row.at(blank), start=None)


def _confirmed(problem: Problem, found: Found, exact: Found) -> Found:
    """The eigenvectors of a skewed strip come from its own matrix, which can be ill-conditioned.

    `exact` has the levels of the staggered one, and shows how good they are.
    """
    xp = namespace(found.energies)
    with np.errstate(invalid="ignore"):
        apart = xp.where(found.energies == exact.energies, 0, abs(found.energies - exact.energies))
    agree = found.converged & exact.converged & (apart <= _SAME_ENERGY + exact.errors).all()
    if problem.strict and not is_traced(agree) and not agree:
        raise ConvergenceError(*_NO_VECTORS)
    errors = exact.errors + xp.where(np.arange(len(apart)) > 0, apart + apart[0], 0)
    return failed_unless(agree, found._replace(errors=errors), problem.strict)


class KrylovSolver:
    name = "krylov"
    traits = Traits(is_exact=True, holds_vectors=True)

    def assess(self, problem: Problem) -> Offer | Refusal:
        row = problem.row
        if problem.vectors and problem.traced_order:
            return Refusal(Obstacle.STATES, "its eigenvectors have no derivatives")
        if problem.charges:
            if any(known(x) is None for x in row.angles.flat()):
                return Refusal(Obstacle.TRACE, "it picks a sector only outside jit and vmap")
            problem = replace(first_try(problem), traced_order=problem.order)
        entries = _entries(problem, min(problem.order, 2), is_traced(*row.angles.flat()))
        needed = bytes_needed(row, entries)
        if cause := shortage(row, needed):
            return Refusal(Obstacle.MEMORY, cause)
        seconds = _seconds(problem)
        return Offer(
            seconds, needed, fewest_in_batches=_SECONDS_FOR_A_BATCH / (_EACH_SOLVE + seconds)
        )

    def solve(self, problem: Problem) -> Found:
        if problem.charges:
            return in_one_sector(problem, self._if_it_fits)
        if problem.vectors and not problem.is_followed and is_skewed(problem.row):
            exact = self._solved(replace(problem, vectors=False))
            return _confirmed(problem, self._solved(replace(problem, strict=False)), exact)
        return self._solved(problem)

    def _solved(self, problem: Problem) -> Found:
        job, angles = job_for(problem), problem.row.angles
        if problem.partials.order:
            return as_found(job, with_partials(job, angles.flat(), problem.partials))
        guard = partial(_guard, _untraced(problem, job), is_traced(*angles.flat()))
        return as_found(job, leading_levels(job, angles.flat(), guard))

    def _if_it_fits(self, problem: Problem) -> Found:
        if isinstance(verdict := self.assess(problem), Refusal):
            raise DeclinedError(*verdict)
        return self.solve(problem)

    def solve_batch(self, problems: Sequence[Problem], width: int) -> list[Found | None]:
        return [None] * len(problems) if problems[0].charges else batched(problems, width)

    def solve_strip(self, row: Row, strip: Strip, levels: int) -> Found:
        sector = BlockedSector(network_of(row.layout, strip))
        kind = sector.network.kind(row.angles)
        settings = Settings(levels, 1e-11, lowest=row.is_chain)
        sectors, settings = planned((sector,), settings, is_compiled=False, on_host=False)
        job = Job(sectors, (kind,), settings, shortcuts=RowShortcuts(sectors))
        if (needed := 8 * entries_for(job)) > (free := budget()).bytes:
            raise TooLargeError(
                f"an exact solve needs {gigabytes(needed)} and {free}: ask for fewer levels"
            )
        return as_found(job, evaluate(job, row.angles.flat()))
