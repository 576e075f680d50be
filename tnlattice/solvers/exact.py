"""The Krylov solver on the sectors of a row: exact, for any angles, at small sizes."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np

from tnlattice._arrays import Array, is_traced, namespace
from tnlattice._errors import TooLargeError
from tnlattice._matrices import Kind, Parameters
from tnlattice.lattice.angles import Angles
from tnlattice.lattice.rows import Row, Strip
from tnlattice.machine.memory import budget, gigabytes
from tnlattice.solvers.krylov.autodiff import leading_levels
from tnlattice.solvers.krylov.levels import Job, entries_for, evaluate
from tnlattice.solvers.krylov.merging import Levels
from tnlattice.solvers.krylov.perturbation import Request, Values
from tnlattice.solvers.krylov.problem import Settings
from tnlattice.solvers.protocol import Cost, Found, Problem
from tnlattice.transfer.memory import Entries, bytes_needed, require_memory
from tnlattice.transfer.networks import network_of
from tnlattice.transfer.sectors import BlockedSector, sectors_of
from tnlattice.transfer.shortcuts import RowShortcuts

# A solve streams its memory some hundred times.
_SECONDS_PER_BYTE = 1.5e-8
_CHAIN_FACTOR = 3  # a Hamiltonian's levels lie closer, so its search takes more steps


def job_for(problem: Problem) -> Job:
    row, start = problem.row, problem.start
    sectors = sectors_of(row.layout, problem.contraction)
    return Job(
        families=sectors,
        kinds=tuple(sector.network.kind(row.angles) for sector in sectors),
        settings=Settings(problem.levels, problem.tolerance, problem.max_restarts, row.is_chain),
        strict=problem.strict,
        vectors=problem.vectors,
        start=None if start is None or start.vectors is None else start.vectors.sum(axis=0),
        report=problem.report,
        shortcuts=RowShortcuts(sectors) if problem.contraction == "blocked" else None,
    )


def _entries(problem: Problem, order: int, traced: bool) -> Entries:
    return lambda row: entries_for(job_for(replace(problem, row=row, start=None)), order, traced)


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


def partial_places(angles: Angles, names: tuple[str, ...]) -> tuple[int | None, ...]:
    """None stands for a parameter that the row lacks."""
    return tuple(angles.places().get(name) for name in names)


def with_partials(
    job: Job, parameters: Parameters, places: tuple[int | None, ...], order: int
) -> Levels:
    """Levels whose derivatives follow the order of `places`. A place of None gets zeros."""
    active = tuple(sorted({place for place in places if place is not None}))
    levels = evaluate(job, parameters, Request(order if active else 0, active))
    if not active:
        shape = job.count, len(places), len(places)
        first, second = (Values(np.zeros(x), np.zeros(x)) for x in (shape[:2], shape))
        return levels._replace(first=first, second=second)
    xp = namespace(levels.converged)
    pick = np.array([0 if place is None else active.index(place) for place in places], dtype=int)
    present = np.array([place is not None for place in places], dtype=bool)
    return levels._replace(
        first=jax.tree.map(lambda x: xp.where(present, x[:, pick], 0), levels.first),
        second=jax.tree.map(
            lambda x: xp.where(present[:, None] & present, x[:, pick][:, :, pick], 0), levels.second
        ),
    )


def as_found(job: Job, levels: Levels) -> Found:
    def energy(table: Values) -> Array:
        return table.eigenvalue.real if job.settings.lowest else -table.logarithm.real

    eigenvalues, energies = levels.values.eigenvalue, energy(levels.values)
    errors = levels.errors.eigenvalue if job.settings.lowest else levels.errors.logarithm
    with np.errstate(invalid="ignore"):
        gaps = energies - energies[0]
    return Found(
        eigenvalues=eigenvalues.real if job.symmetric else eigenvalues,
        energies=energies,
        gaps=gaps,
        errors=namespace(errors).where(np.arange(len(errors)) > 0, errors + errors[0], 0),
        residuals=levels.residuals,
        sectors=levels.sectors,
        converged=levels.converged,
        applications=levels.applications,
        vectors=levels.vectors,
        copies=levels.copies,
        first=None if levels.first is None else energy(levels.first),
        second=None if levels.second is None else energy(levels.second),
    )


def solve_strip(row: Row, strip: Strip, levels: int) -> Found:
    """One strip that need not be a block of the row, at the row's angles."""
    sector = BlockedSector(network_of(row.layout, strip))
    kind, settings = sector.network.kind(row.angles), Settings(levels, 1e-11, lowest=row.is_chain)
    job = Job((sector,), (kind,), settings, shortcuts=RowShortcuts((sector,)))
    if (needed := 8 * entries_for(job)) > (free := budget()).bytes:
        raise TooLargeError(
            f"an exact solve needs {gigabytes(needed)} and {free}: ask for fewer levels"
        )
    return as_found(job, evaluate(job, row.angles.flat()))


class KrylovSolver:
    name = "krylov"

    def obstacle(self, problem: Problem) -> str | None:
        return None

    def cost(self, problem: Problem) -> Cost:
        traced = is_traced(*problem.row.angles.flat())
        needed = bytes_needed(problem.row, _entries(problem, problem.partials.order, traced))
        return Cost(
            needed * _SECONDS_PER_BYTE * (_CHAIN_FACTOR if problem.row.is_chain else 1), needed
        )

    def require_room(self, problem: Problem) -> None:
        _guard(problem, is_traced(*problem.row.angles.flat()), problem.partials.order)

    def solve(self, problem: Problem) -> Found:
        self.require_room(problem)
        job, angles, partials = job_for(problem), problem.row.angles, problem.partials
        if partials.names:
            places = partial_places(angles, partials.names)
            return as_found(job, with_partials(job, angles.flat(), places, partials.order))
        guard = partial(_guard, _untraced(problem, job), is_traced(*angles.flat()))
        return as_found(job, leading_levels(job, angles.flat(), guard))


KRYLOV = KrylovSolver()
