"""The leading eigenvalues of an operator, with their evidence."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any

import jax
import numpy as np

from tnlattice._errors import InputError, whole_number
from tnlattice._runtime import require_double_precision
from tnlattice.analysis.display import Table, Tabular, fixed, progress_bar, significant
from tnlattice.eigen.autodiff import leading_levels
from tnlattice.eigen.levels import Job, Levels, entries_for
from tnlattice.eigen.perturbation import Values
from tnlattice.eigen.problem import Settings
from tnlattice.lattice.scalars import Array, is_traced, namespace
from tnlattice.transfer.operators import Operator


def gap_unit(operator: Operator) -> Array:
    """The energy of one unit of conformal weight; NaN where the anisotropy makes it vanish."""
    g, size = operator.model.coxeter, operator.size
    if operator._lowest_first:
        return np.float64(np.pi * g / size * (1 if operator._structure.ends else 2))
    u = operator._theta[0]
    xp = namespace(u)
    return 2 * np.pi / size * xp.where(abs(xp.sin(g * u)) < 1e-12, np.nan, xp.sin(g * u))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Spectrum(Tabular):
    """What `spectrum` found. A pytree, with one entry per level in each array."""

    operator: Operator
    eigenvalues: jax.Array
    """By falling modulus, or rising value for a Hamiltonian. Real if known to be symmetric."""
    energies: jax.Array
    """−ln |eigenvalue|, or the eigenvalue itself for a Hamiltonian."""
    residuals: jax.Array
    """‖Av − λv‖ for unit v, relative to the largest eigenvalue."""
    converged: jax.Array
    """One flag: every residual is within the tolerance, and no copy of a level is missing."""
    applications: jax.Array
    """How often the operator was applied."""
    eigenvectors: jax.Array | None
    """[level, state], if they were asked for."""
    _sector_numbers: jax.Array = field(repr=False)

    @property
    def scaled_gaps(self) -> jax.Array:
        """(E_n − E_0) N / (2π sin gu), which tends to a difference of conformal weights."""
        if self.energies.ndim > 1:
            return jax.vmap(lambda one: one.scaled_gaps)(self)
        unit = gap_unit(self.operator)
        if not is_traced(unit) and np.isnan(unit):
            raise InputError("scaled gaps are undefined where sin gu = 0: use the energies")
        energies = self.energies if is_traced(self.energies) else np.asarray(self.energies)
        xp = namespace(energies, unit)
        with np.errstate(invalid="ignore"):
            gaps = energies - energies[0]
            # An infinite gap stays out of the quotient, whose derivative it would spoil for all.
            finite = xp.isfinite(gaps)
            quotient = xp.where(finite, gaps, 1) / unit
            return jax.device_put(xp.where(finite, quotient, gaps * xp.sign(quotient.real)))

    @property
    def sectors(self) -> list[str]:
        """The name of the block of `operator.sectors` that each level came from."""
        return np.array(list(self.operator.sectors))[np.asarray(self._sector_numbers)].tolist()

    def _table(self) -> Table:
        if is_traced(self.energies) or np.ndim(self.energies) != 1:
            return Table(f"Spectra of {self.operator}, of shape {np.shape(self.energies)}", {})
        columns = {"n": [str(n) for n in range(len(self.energies))]}
        if not self.operator._lowest_first:
            columns["eigenvalue"] = [significant(x) for x in self.eigenvalues.tolist()]
        columns["energy"] = [fixed(x, 9) for x in self.energies.tolist()]
        if not np.isnan(gap_unit(self.operator)):
            columns["scaled gap"] = [fixed(x) for x in self.scaled_gaps.tolist()]
        columns["residual"] = [f"{x:.0e}" for x in self.residuals.tolist()]
        if len(self.operator.sectors) > 1:
            columns["sector"] = self.sectors
        notes = [] if self.converged else ["NOT CONVERGED: these numbers are not to be trusted."]
        return Table(f"{self.operator}, {self.operator.dim:,} states", dict(columns), notes)


def _guard(operator: Operator, job: Callable[[Operator], Job], order: int) -> None:
    operator._require_memory(
        lambda sized: entries_for(job(sized), order, is_traced(*operator._theta))
    )


def make_job(operator: Operator, settings: Settings, order: int = 0, **options: Any) -> Job:
    """The eigenproblem of an operator, once it is known to fit in memory."""
    require_double_precision()
    if not isinstance(operator, Operator):
        raise InputError(f"expected a DoubleRow, Periodic or Hamiltonian, not {operator!r}")
    settings = replace(settings, lowest=operator._lowest_first)

    def job(sized: Operator) -> Job:
        return Job(sized._sectors, sized._kinds(), settings, **options)

    _guard(operator, job, order)
    return job(operator)


def _derivative_guard(operator: Operator, job: Job) -> Callable[[int], None]:
    """The memory check for derivatives. JAX may call it after the trace, so it holds no tracer."""
    blank = operator._from(operator._structure, [x.dtype.type(0) for x in operator._theta])

    def resized(sized: Operator) -> Job:
        kinds = job.kinds + job.kinds[-1:] * len(sized._sectors)
        return replace(job, families=sized._sectors, kinds=kinds[: len(sized._sectors)])

    return partial(_guard, blank, resized)


def checked_settings(levels: int, tolerance: float = 1e-10, max_restarts: int = 1000) -> Settings:
    if not isinstance(tolerance, Real) or not 0 < tolerance <= 1e-6:
        raise InputError(f"the tolerance must be above 0 and at most 1e-6, not {tolerance!r}")
    restarts = whole_number("max_restarts", max_restarts, 0, 10**9)
    return Settings(whole_number("levels", levels, 1), float(tolerance), restarts)


def energy_part(operator: Operator, table: Values) -> Array:
    """The energies, or their derivatives, from a table of λ and ln λ."""
    return table.eigenvalue.real if operator._lowest_first else -table.logarithm.real


def as_spectrum(operator: Operator, job: Job, levels: Levels) -> Spectrum:
    values = levels.values.eigenvalue.real if job.symmetric else levels.values.eigenvalue
    arrays: Any = values, energy_part(operator, levels.values), levels.residuals, levels.converged
    arrays += levels.applications, levels.vectors, levels.sectors
    return Spectrum(operator, *jax.device_put(arrays))


def spectrum(
    operator: Operator,
    levels: int = 10,
    *,
    tolerance: float = 1e-10,
    max_restarts: int = 1000,
    strict: bool = True,
    vectors: bool = False,
    progress: bool = False,
) -> Spectrum:
    """The leading `levels` eigenvalues, with multiplicities; at most `operator.dim` of them.

    The result can be differentiated twice in u, μ and ξ, and works under `jit` and `vmap`. Each
    copy of a degenerate level has the mean derivative of the level.

    A solve that misses the `tolerance` raises `ConvergenceError`. Under `jit` or `vmap` nothing
    can raise, so it gives NaN instead. With `strict=False` it gives its best numbers. `converged`
    is False in both cases. `vectors` keeps the eigenvectors, and `progress` draws a bar.
    """
    settings = checked_settings(levels, tolerance, max_restarts)
    options = {"strict": bool(strict), "vectors": bool(vectors)}
    job = make_job(operator, settings, **options)
    with progress_bar("levels", progress) as report:
        found = leading_levels(
            replace(job, report=report), operator._theta, _derivative_guard(operator, job)
        )
    return as_spectrum(operator, job, found)
