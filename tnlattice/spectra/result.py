"""What `spectrum` returns: the leading eigenvalues of an operator, with their evidence."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from tnlattice._arrays import Array, is_traced, known
from tnlattice._errors import InputError
from tnlattice._untraced import cannot_trace, untraced
from tnlattice.lattice.inputs import row_inputs
from tnlattice.report.datasets import Variable, dataset, label_variables
from tnlattice.report.tables import Table, Tabular, digits_for, fixed, significant
from tnlattice.solvers.krylov.interface import KrylovDetails
from tnlattice.solvers.mps.interface import MpsDetails
from tnlattice.solvers.protocol import Found, Labels, NamedStates, Problem
from tnlattice.solvers.registry import SOLVERS
from tnlattice.spectra import observables
from tnlattice.spectra.labels import has_labels, labelled, with_all_copies
from tnlattice.spectra.named import Named
from tnlattice.spectra.units import scaled
from tnlattice.transfer.operators import Operator, matrix_of, row_of
from tnlattice.transfer.sectors import countable_dimension

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Request(NamedTuple):
    accuracy: float | None
    tolerance: float | None
    charges: tuple[int, int] | None
    options: tuple[Hashable, ...]


@dataclass(frozen=True, repr=False, eq=False)
class Spectrum(Tabular):
    """What `spectrum` found. A pytree, with one entry per level in each array."""

    operator: Operator
    """The operator that was solved."""
    solver: str
    """The solver that ran."""
    _found: Found
    _request: Request
    # Those of the T-system are no arrays. A spectrum that JAX has rebuilt finds them again.
    _solutions: NamedStates | None = None

    def _flatten(self) -> tuple[tuple[Operator, Found], tuple[str, Request]]:
        return (self.operator, self._found), (self.solver, self._request)

    @classmethod
    def _unflatten(cls, static: tuple[str, Request], own: tuple[Operator, Found]) -> "Spectrum":
        return cls(own[0], static[0], own[1], static[1])

    def _problem(self) -> Problem:
        """What was asked, in case more copies of the last level are needed."""
        return Problem(row_of(self.operator), 1, **self._request._asdict())

    @property
    def eigenvalues(self) -> Array:
        """By falling modulus, or rising value for a Hamiltonian. Real if known to be symmetric."""
        return self._found.eigenvalues

    @property
    def energies(self) -> Array:
        """−ln |eigenvalue|, or the eigenvalue itself for a Hamiltonian. They grow with the size."""
        return self._found.energies

    @property
    def gaps(self) -> Array:
        """E_n − E_0, with the digits that a difference of two `energies` loses at a large size."""
        return self._found.gaps

    @property
    def residuals(self) -> Array:
        """‖Av − λv‖ for unit v, relative to the largest eigenvalue.

        For "tba" it is the largest relative residual of the functional equations.
        For "mps" it is the `discarded_weights`.
        """
        return self._found.residuals

    @property
    def bond_dimensions(self) -> Array | None:
        """For "mps": the most states at one bond of each level's state, over all heights."""
        details = self._found.details
        return details.bonds if isinstance(details, MpsDetails) else None

    @property
    def discarded_weights(self) -> Array | None:
        """For "mps": the weight that the last sweep discarded, summed over the bonds.

        It is the mean over the levels of one sector, which share their bonds.
        """
        return None if self.bond_dimensions is None else self._found.residuals

    @property
    def converged(self) -> Array:
        """One flag: every residual is within the tolerance, and no copy of a level is missing."""
        return self._found.converged

    @property
    def applications(self) -> Array:
        """How often the operator was applied; for "mps", how many steps the sweeps took."""
        match self._found.details:
            case KrylovDetails(applications=count) | MpsDetails(steps=count):
                return count
        return jax.numpy.zeros_like(self.converged, int)

    @property
    def eigenvectors(self) -> Array | None:
        """[level, state], if they were asked for. Matrix product states are too long for this."""
        return self._found.vectors

    @property
    def scaled_gaps(self) -> jax.Array:
        """(E_n − E_0) N / (2π sin gu), which tends to a difference of conformal weights.

        Outside the physical strip, as for −λ < u < 0, sin gu and so the scaled gaps are negative.
        """
        if self.energies.ndim > 1:
            return jax.vmap(lambda one: one.scaled_gaps)(self)
        row = row_of(self.operator)
        if not is_traced(row.angles.u) and np.isnan(row.gap_unit()):
            raise InputError("scaled gaps are undefined where sin gu = 0: use the energies")
        return jax.device_put(scaled(row, self._found.gaps))

    @property
    def gap_errors(self) -> jax.Array:
        """An estimate of the error of each scaled gap."""
        if self.energies.ndim > 1:
            return jax.vmap(lambda one: one.gap_errors)(self)
        return jax.device_put(abs(scaled(row_of(self.operator), self._found.errors)))

    @property
    def sectors(self) -> list[str]:
        """The name of the block of `operator.sectors` that each level came from."""
        if (places := known(self._found.sectors)) is None:
            raise cannot_trace("Spectrum.sectors")
        return np.array(list(row_of(self.operator).layout.blocks))[places].tolist()

    @untraced
    def heights(self) -> np.ndarray:
        """[level, vertex, height − 1]: the probability of each height at the bulk vertices 0…N.

        Copies of a level in one sector each get their mean, whether or not all are listed.
        """
        observables.require_states(self._found)
        whole = with_all_copies(self._problem(), self.solver, self._found)
        return observables.heights(matrix_of(self.operator), whole)[: len(self.energies)]

    @untraced
    def entanglement(self) -> np.ndarray:
        """[level, vertex]: −Σ w ln(w/d_a) over the Schmidt weights w, where a is the height there.

        A level with copies in its own sector has no one state, and gets NaN.
        """
        return observables.entanglement(matrix_of(self.operator), self._found)

    @cached_property
    def _labels(self) -> Labels:
        return labelled(self._problem(), self.solver, self._found)

    @property
    @untraced
    def spins(self) -> np.ndarray:
        """On a ring: Δ − Δ̄ of each level, from its momentum, which tells it up to N/2.

        With a seam the momentum is not quantised, and this tends to Δ − Δ̄ as N grows.
        "krylov" reads the labels off its vectors, and solves again if it lacks some.
        """
        return np.asarray(self._labels.spins)

    @property
    @untraced
    def charges(self) -> np.ndarray:
        """On a ring, [level, 2]: the topological charges (s, s̄), which are (1, 1) for the vacuum.

        At even p one sublattice knows them only up to (g − s, g − s̄). The levels of the first or
        only sublattice get the smaller pair, and those of the second the larger.
        """
        return np.asarray(self._labels.charges)

    @property
    @untraced
    def momenta(self) -> np.ndarray:
        """On a ring: the angle in (−π, π] of the translation T(0) by one face.

        It is 2π `spins`/N plus 0 or π. With a seam, that seam's own phase is left out.
        """
        return np.asarray(self._labels.momenta)

    @untraced
    def to_xarray(self) -> "xr.Dataset":
        """The numbers of each `level`, and the inputs as attributes. A ring's labels come too."""
        observables.require_one(self._found)
        row = row_of(self.operator)
        names = ["eigenvalues", "energies", "gaps", "residuals"]
        names += ["bond_dimensions", "discarded_weights"]
        names += [] if np.isnan(row.gap_unit()) else ["scaled_gaps", "gap_errors"]
        variables = {x: Variable("level", getattr(self, x)) for x in names} | {
            "sectors": Variable("level", self.sectors, None),
            "eigenvectors": Variable("level state", self.eigenvectors),
            "converged": Variable("", self.converged, None),
        }
        if has_labels(row) and self.converged:
            variables |= label_variables("level", self.spins, self.charges, self.momenta)
        asked = self._request
        settings = {
            "charge": asked.charges,
            "accuracy": asked.accuracy,
            "tolerance": asked.tolerance,
        }
        return dataset(variables, {**row_inputs(row), "solver": self.solver, **settings})

    @cached_property
    def _named(self) -> Named:
        observables.require_one_converged(self._found)
        states = self._found.states if self._solutions is None else self._solutions
        return Named(self._problem(), self.solver, self._found._replace(states=states))

    @cached_property
    @untraced
    def quantum_numbers(self) -> list:
        """For each level and each node q = 1 … g − 3, a tuple with an integer I for each 1-string.

        I counts the 2-strings beyond that 1-string. On a ring each level has a pair of these, for
        its left and its right movers. They are those of the level's limit at N = ∞.
        """
        return self._named.quantum_numbers()

    @untraced
    def zeros(self, level: int) -> np.ndarray:
        """The complex u at which this level's eigenvalue vanishes, in one period of π.

        Those that all states share are left out. Past 200 faces it may give only the 1-strings, and
        then warns. A Hamiltonian has the zeros of the transfer matrix with which it commutes.
        """
        return self._named.zeros(level)

    @untraced
    def plot_zeros(self, level: int, ax: "Axes | None" = None) -> "Figure":
        """The `zeros` in the complex plane, with the analyticity strips."""
        return self._named.plot(level, ax)

    def _table(self) -> Table:
        has_numbers = isinstance(self.energies, jax.Array | np.ndarray)
        if is_traced(self.energies) or not has_numbers or self.energies.ndim != 1:
            shape = getattr(self.energies, "shape", None)
            return Table(f"Spectra of {self.operator}, of shape {shape}", {})
        row = row_of(self.operator)
        columns = {"n": [str(n) for n in range(len(self.energies))]}
        has_vectors = SOLVERS[self.solver].traits.holds_vectors
        if not row.is_chain and (has_vectors or np.isfinite(self.eigenvalues).all()):
            columns["eigenvalue"] = [significant(x) for x in self.eigenvalues.tolist()]
        elif (
            not row.is_chain
            and np.isrealobj(self.eigenvalues)
            and np.signbit(self.eigenvalues).any()
        ):
            columns["sign"] = ["-" if x else "+" for x in np.signbit(self.eigenvalues)]
        decimals = int(np.fmin(np.fmax(14 - np.log10(1 + abs(self.energies.tolist()[0])), 0), 9))
        columns["energy"] = [fixed(x, decimals) for x in self.energies.tolist()]
        if not np.isnan(row.gap_unit()):
            decimals = 6 if has_vectors else digits_for(self.gap_errors)
            columns["scaled gap"] = [fixed(x, decimals) for x in self.scaled_gaps.tolist()]
        name, evidence = ("residual", self.residuals) if has_vectors else ("error", self.gap_errors)
        columns[name] = [f"{x:.0e}" for x in evidence.tolist()]
        if self.bond_dimensions is not None:
            columns["bond"] = [str(x) for x in self.bond_dimensions.tolist()]
            columns["discarded"] = [f"{x:.0e}" for x in self.residuals.tolist()]
        if len(row.layout.blocks) > 1:
            columns["sector"] = self.sectors
        if self._found.labels is not None and self.converged:
            columns["spin"] = [fixed(x, 6 if row.has_seam else 1) for x in self.spins.tolist()]
            columns["charges"] = ["{},{}".format(*x) for x in self.charges.tolist()]
        notes = [] if self.converged else ["NOT CONVERGED: these numbers are not to be trusted."]
        if row.gap_unit().real < 0:
            notes.append("The scaled gaps are negative because sin gu is: u is not in (0, λ).")
        dim = has_vectors and countable_dimension(row.layout)
        how = f"{dim:,} states" if dim else f"solver {self.solver}"
        return Table(f"{self.operator}, {how}", columns, notes)


# In the oldest JAX, `register_dataclass` cannot drop a field.
jax.tree_util.register_pytree_node(Spectrum, Spectrum._flatten, Spectrum._unflatten)
