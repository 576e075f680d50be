"""A problem on a row as a job for the iteration, and the iteration's levels as an answer."""

import math
from dataclasses import replace

import jax
import numpy as np

from tnlattice._arrays import Array, known, namespace
from tnlattice._matrices import Parameters
from tnlattice.lattice.rows import Row
from tnlattice.machine.rates import rates
from tnlattice.solvers.krylov.interface import KrylovDetails, KrylovOptions
from tnlattice.solvers.krylov.levels import Job, evaluate
from tnlattice.solvers.krylov.merging import Levels
from tnlattice.solvers.krylov.perturbation import Request, Values
from tnlattice.solvers.krylov.problem import FAR_BELOW, TOLERANCE, Settings
from tnlattice.solvers.protocol import Copies, Derivatives, Found, Partials, Problem, Vectors
from tnlattice.transfer.networks import is_default_mu
from tnlattice.transfer.sectors import Sector, for_device, sectors_of, staggered
from tnlattice.transfer.shortcuts import RowShortcuts


def planned(
    sectors: tuple[Sector, ...], settings: Settings, is_compiled: bool, on_host: bool
) -> tuple[tuple[Sector, ...], Settings]:
    """For the device that will do the work, which at known angles and small sizes is the host."""
    if on_host:
        return sectors, replace(settings, host_dim=np.inf)
    settings = replace(settings, host_dim=rates().host_dim)
    if not is_compiled and max(x.dim for x in sectors) <= settings.host_dim:
        return sectors, settings
    return for_device(sectors), replace(settings, on_card=rates().is_card)


def is_skewed(row: Row) -> bool:
    """Whether it is a strip whose μ is not known to be pλ."""
    if row.is_ring or row.given.mu is None:
        return False
    mu = known(row.angles.mu)
    return mu is None or not is_default_mu(row.model, mu)


def _tolerance(problem: Problem) -> float:
    """Small enough that the errors of two levels, each from its residual, meet the accuracy."""
    row, asked = problem.row, problem.tolerance or TOLERANCE
    if problem.accuracy is None:
        return asked
    own = known(row.gap_unit())
    unit = 2 * np.pi / row.size if own is None else float(np.abs(own))
    # The residuals of a Hamiltonian are relative to its energy, which grows with the size.
    needed = problem.accuracy * unit / (2 * FAR_BELOW * (row.size if row.is_chain else 1))
    # Whole decades, so that nearby angles share their programs.
    return min(asked, 10.0 ** math.floor(math.log10(needed))) if needed > 0 else asked


def job_for(problem: Problem, is_compiled: bool = False) -> Job:
    row, start, options = problem.row, problem.start, problem.options_of(KrylovOptions)
    settings = Settings(problem.levels, _tolerance(problem), options.max_restarts, row.is_chain)
    settings = replace(settings, needs_errors=options.needs_errors)
    sectors = sectors_of(row.layout, options.contraction)
    if is_skewed(row) and (problem.is_followed or not problem.vectors):
        sectors = tuple(map(staggered, sectors))
    is_compiled |= problem.order > 0 or any(known(x) is None for x in row.angles.flat())
    sectors, settings = planned(sectors, settings, is_compiled, options.on_host)
    return Job(
        families=sectors,
        kinds=tuple(sector.network.kind(row.angles) for sector in sectors),
        settings=settings,
        strict=problem.strict,
        vectors=problem.vectors,
        start=start.rows.sum(axis=0) if isinstance(start, Vectors) else None,
        report=problem.report,
        shortcuts=RowShortcuts(sectors) if options.contraction == "blocked" else None,
    )


def with_partials(job: Job, parameters: Parameters, partials: Partials) -> Levels:
    """Levels whose derivatives follow the order of the places. A place of None gets zeros."""
    places, order = partials
    active = tuple(sorted({place for place in places if place is not None}))
    levels = evaluate(job, parameters, Request(order if active else 0, active))
    if not active:
        shape = job.count, len(places), len(places)
        first, second = (Values(np.zeros(x), np.zeros(x)) for x in (shape[:2], shape))
        return (
            levels._replace(first=first, second=second if order == 2 else None) if order else levels
        )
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
    slopes = levels.first and Derivatives(
        energy(levels.first), levels.second and energy(levels.second)
    )
    return Found(
        eigenvalues=eigenvalues.real if job.symmetric else eigenvalues,
        energies=energies,
        gaps=gaps,
        errors=namespace(errors).where(np.arange(len(errors)) > 0, errors + errors[0], 0),
        residuals=levels.residuals,
        sectors=levels.sectors,
        converged=levels.converged,
        of_energies=slopes,
        of_gaps=slopes and slopes.from_lowest(),
        states=None if levels.vectors is None else Vectors(levels.vectors),
        copies=Copies(levels.copies, levels.firsts),
        details=KrylovDetails(levels.applications),
    )
