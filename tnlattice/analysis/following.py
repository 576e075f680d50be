"""Follow levels along one parameter, through their crossings."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from tnlattice._errors import InputError
from tnlattice.analysis.display import Table, Tabular, fixed, progress_bar
from tnlattice.analysis.spectra import checked_settings, energy_part, gap_unit, make_job
from tnlattice.eigen.levels import evaluate
from tnlattice.eigen.perturbation import Values
from tnlattice.transfer.operators import Operator

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The share of an eigenvector that must lie in the next point's level for the two to be one track.
_LEAST_OVERLAP = 0.5
_MOST_EXTRA_LEVELS = 64


@dataclass(frozen=True, repr=False, eq=False)
class Flow(Tabular):
    """What `follow` found. Column n of each table continues level n of the first point."""

    values: np.ndarray
    eigenvalues: np.ndarray
    energies: np.ndarray
    scaled_gaps: np.ndarray
    """Measured from the lowest level at each point, whether it is followed or not."""
    ranks: np.ndarray
    """The place of each level in the sorted spectrum at each point."""
    overlaps: np.ndarray
    """The share of each eigenvector that lies in the same level at the point before."""

    def _table(self) -> Table:
        columns = {
            "first rank": [str(n) for n in self.ranks[0]],
            "first gap": [fixed(x, 4) for x in self.scaled_gaps[0]],
            "last rank": [str(n) for n in self.ranks[-1]],
            "last gap": [fixed(x, 4) for x in self.scaled_gaps[-1]],
            "least overlap": [fixed(x, 3) for x in self.overlaps.min(axis=0)],
        }
        return Table(
            f"Levels followed from {fixed(self.values[0], 4)} to {fixed(self.values[-1], 4)}",
            dict(columns),
        )

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """The scaled gaps against the parameter."""
        from tnlattice.analysis.plots import flow_plot

        return flow_plot(self, ax)


def _in_range(values: Values) -> np.ndarray:
    """The eigenvalues over the largest modulus, which a float holds at any scale."""
    logarithms = np.asarray(values.logarithm)
    return np.exp(logarithms - logarithms.real.max(initial=-1e300))


def _match(
    previous: np.ndarray, vectors: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each previous vector: its level, its share in that level, and its continuation."""
    from scipy.optimize import linear_sum_assignment

    # Copies of one level are an arbitrary basis, so a vector is compared with their whole span.
    same = np.abs(values[:, None] - values) <= 1e-8 * np.abs(values).max()
    amplitudes = previous @ vectors.conj().T
    shares = np.abs(amplitudes) ** 2 @ same
    rows, chosen = linear_sum_assignment(shares + 1e-6 * np.abs(amplitudes) ** 2, maximize=True)
    continued = (amplitudes * same[chosen]) @ vectors
    norms = np.linalg.norm(continued, axis=1, keepdims=True)
    return chosen, shares[rows, chosen], continued / np.maximum(norms, 1e-300)


def follow(
    operator_at: Callable[[Any], Operator],
    values: Iterable[Any],
    levels: int = 10,
    *,
    progress: bool = False,
) -> Flow:
    """Follow the `levels` leading levels of `operator_at(values[0])` through all the `values`.

    Each solve starts from the eigenvectors of the last, and their overlaps tell which level is
    which. If a step is too long for that, it raises `InputError`.
    """
    points = np.array([np.asarray(value).tolist() for value in values])
    if points.ndim != 1 or not len(points) or points.dtype.kind not in "iufc":
        raise InputError("values must be a list of numbers, such as numpy.linspace(0, 1, 21)")
    levels, extra = checked_settings(levels).levels, 4
    previous: Any = None
    rows: list[tuple[Any, ...]] = []
    with progress_bar("points", progress) as report:
        for index, point in enumerate(points.tolist()):
            report(index, len(points))
            operator = operator_at(point)
            if previous is not None and previous.shape[1] != operator.dim:
                raise InputError("the operators act on different spaces: vary only u, μ or ξ")
            while True:
                start = None if previous is None else previous.sum(axis=0)
                job = make_job(
                    operator, checked_settings(levels + extra), vectors=True, start=start
                )
                found = evaluate(job, operator._theta)
                vectors, eigenvalues = np.asarray(found.vectors), found.values.eigenvalue
                tracked = vectors[:levels] if previous is None else previous
                chosen, shares, continued = _match(tracked, vectors, _in_range(found.values))
                if shares.min() > _LEAST_OVERLAP:
                    break
                if extra >= _MOST_EXTRA_LEVELS or len(vectors) == operator.dim:
                    raise InputError(
                        f"level {shares.argmin()} was lost between {points[index - 1]:.6g} and "
                        f"{point:.6g}: take smaller steps there, or follow fewer levels"
                    )
                extra *= 2
            previous, energies = continued, energy_part(operator, found.values)
            gaps = (energies[chosen] - energies[0]) / gap_unit(operator)
            rows.append(
                (eigenvalues[chosen], energies[chosen], gaps, chosen, np.minimum(shares, 1))
            )
    eigenvalues, *tables = map(np.array, zip(*rows, strict=True))
    return Flow(points, eigenvalues if eigenvalues.imag.any() else eigenvalues.real, *tables)
