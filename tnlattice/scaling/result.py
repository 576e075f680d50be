"""What an extrapolation returns, and how it is shown."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tnlattice._errors import InputError, one_of
from tnlattice._untraced import untraced
from tnlattice.lattice.inputs import row_inputs
from tnlattice.lattice.rows import Row
from tnlattice.lattice.summands import conformal_form
from tnlattice.report.datasets import Variable, dataset
from tnlattice.report.tables import Table, Tabular, digits_for, fixed, fraction
from tnlattice.scaling.fitting import SPARSE_RATIO, Fit
from tnlattice.scaling.prediction import Prediction

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from tnlattice.report.plots import Convergence, Curve, Where


class Source(NamedTuple):
    """Where an extrapolation came from."""

    row: Row  # at the largest size
    sizes: np.ndarray
    fits: Sequence[Fit | None]
    solver: str

    @property
    def vacuum_factor(self) -> int | None:
        """c over minus the ground exponent, where the lowest state is sure to be the vacuum."""
        if self.row.is_ring:
            return None if self.row.has_seam or (self.sizes % 2).all() else 12
        left, right = (conformal_form(self.row.model, end) for end in self.row.boundaries)
        return 24 if left is not None and left == right and (self.sizes % 2 == 0).any() else None

    @property
    def title(self) -> str:
        first, last = (
            f"{x:.6g}".replace("e+0", "e").replace("e+", "e") for x in self.sizes[[0, -1]]
        )
        return f"{self.row.layout}, N = {first} to {last}"

    @property
    def is_sparse(self) -> bool:
        return bool(self.sizes[-1] >= SPARSE_RATIO * self.sizes[0])


def _with_error(value: float, error: float) -> str:
    if not np.isfinite(error):
        return "unsupported: too few sizes"
    return f"{fixed(value, digits_for(error))} ± {error:.1e}"


@dataclass(frozen=True, repr=False, eq=False)
class Extrapolation(Tabular):
    """What `extrapolate` found. A number that the sizes cannot support is NaN, with error ∞."""

    gaps: np.ndarray
    """The scaled gaps at N = ∞, in rising order."""
    gap_errors: np.ndarray
    """An estimate of the error of each gap."""
    signs: np.ndarray
    """The sign of each level's eigenvalue at the largest size."""
    ground: float
    """Δ_0 − c/24, or Δ_0 + Δ̄_0 − c/12 on the torus."""
    ground_error: float
    """An estimate of the error of `ground`."""
    boundary_free_energy: float | None
    """Of both boundaries together, or of the seam; None on a plain ring."""
    boundary_free_energy_error: float | None
    """An estimate of the error of `boundary_free_energy`."""
    sizes: np.ndarray
    """The sizes that were used."""
    scaled_gaps: np.ndarray
    """[size, level]: the sequences that were fitted."""
    prediction: Prediction | None
    """For comparison only: no fit sees it."""
    notes: tuple[str, ...]
    """What a reader should know about this result, such as sizes that were left out."""
    _source: Source

    def _central_charge(self, number: float) -> float:
        if (factor := self._source.vacuum_factor) is None:
            raise InputError(
                "c follows from the vacuum alone: use even sizes, with equal boundaries or no seam"
            )
        return factor * number

    @property
    def central_charge(self) -> float:
        """c, for equal conformal boundaries at even sizes, or for the torus."""
        return self._central_charge(-self.ground)

    @property
    def central_charge_error(self) -> float:
        """An estimate of the error of `central_charge`."""
        return self._central_charge(self.ground_error)

    def to_xarray(self) -> "xr.Dataset":
        """The limits by `level`, the sequences by `size` too, and the inputs as attributes."""
        single = ["ground", "boundary_free_energy"]
        single += ["central_charge"] if self._source.vacuum_factor else []
        variables = {
            x: Variable("level", getattr(self, x)) for x in ("gaps", "gap_errors", "signs")
        }
        variables |= {y: Variable("", getattr(self, y)) for x in single for y in (x, f"{x}_error")}
        variables["scaled_gaps"] = Variable("size level", self.scaled_gaps)
        if self.prediction is not None:
            variables["predicted_gaps"] = Variable("level", self.prediction.gaps)
            variables["predicted_ground"] = Variable("", float(self.prediction.ground))
        own = {"size": None, "solver": self._source.solver, "notes": " ".join(self.notes) or None}
        sizes = {"size": Variable("size", self.sizes)}
        return dataset(variables, row_inputs(self._source.row) | own, sizes)

    def _summary(self) -> list[str]:
        lines = [f"ground exponent {_with_error(self.ground, self.ground_error)}"]
        if self.prediction is not None:
            exact = fixed(float(self.prediction.ground), digits_for(self.ground_error))
            lines[0] += f", predicted {self.prediction.ground} = {exact}"
        if self._source.vacuum_factor:
            charge = _with_error(self.central_charge, self.central_charge_error)
            lines.append(f"central charge {charge}")
        if self.boundary_free_energy is not None and self.boundary_free_energy_error is not None:
            energy = _with_error(self.boundary_free_energy, self.boundary_free_energy_error)
            lines.append(f"boundary free energy {energy}")
        return lines

    def _table(self) -> Table:
        columns = {
            "n": [str(n) for n in range(len(self.gaps))],
            "gap": [fixed(x, digits_for(self.gap_errors)) for x in self.gaps],
            "error": [f"{x:.1e}" for x in self.gap_errors],
        }
        if self.prediction is not None:
            columns["predicted"] = [fraction(x) for x in self.prediction.gaps]
            columns["off by"] = [f"{x:+z.1e}" for x in self.gaps - self.prediction.gaps]
        return Table(self._source.title, columns, [*self._summary(), *self.notes])

    def _limits(self) -> "Convergence":
        from tnlattice.report.plots import Convergence, Curve, Tower

        def curve(fit: Fit | None, gap: float, error: float) -> "Curve | None":
            if fit is None or not abs(fit.limit - gap) <= error:
                return None
            inverse_sizes = np.linspace(0, 1, 300) ** 2 / fit.sizes.min()
            return Curve(inverse_sizes, fit.curve(inverse_sizes))

        exact = None
        if self.prediction is not None:
            gaps = np.unique(self.prediction.gaps)
            counts = list(self.prediction.series.terms.values())[: len(gaps)]
            exact = Tower(gaps, np.array(counts, dtype=int))
        fits = list(map(curve, self._source.fits, self.gaps, self.gap_errors))
        title = self._source.title
        return Convergence(
            title, self.sizes, self.scaled_gaps, fits, self.gaps, self.gap_errors, exact
        )

    @untraced
    def plot(self, kind: str = "both", ax: "Where" = None) -> "Figure":
        """Draw the "fits" against 1/N, the "tower" with its degeneracies, or "both".

        For sizes far apart, "fits" is each level's distance from its limit, on logarithmic axes.
        For "both", `ax` is a pair of axes, or one whose space is divided.
        """
        from tnlattice.report import plots

        one_of("the kind of plot", kind, ("both", "fits", "tower"))
        approach = plots.distance_plot if self._source.is_sparse else plots.fits_plot
        if kind == "both":
            return plots.extrapolation_plot(self._limits(), approach, ax)
        return (approach if kind == "fits" else plots.tower_plot)(self._limits(), ax)


def source_of(extrapolation: Extrapolation) -> Source:
    return extrapolation._source
