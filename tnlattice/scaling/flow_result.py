"""What a flow in the continuum returns, and how it is shown."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tnlattice.report.tables import Table, Tabular, digits_for, fixed
from tnlattice.scaling.flow_curves import FlowCurves
from tnlattice.scaling.flow_ends import End
from tnlattice.scaling.prediction import Prediction
from tnlattice.solvers.protocol import Labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Names(NamedTuple):
    title: str
    ends: Sequence[End]  # the ultraviolet, and the infrared
    weights: Sequence[str]

    def of_end(self, n: int) -> str:
        return f"{self.ends[n]}" + f", weights {self.weights[n]}" * bool(self.weights[n])


@dataclass(frozen=True, repr=False, eq=False)
class ContinuumFlow(Tabular):
    """What `boundary_flow` and `defect_flow` found. Each array has the scale as its first axis."""

    scales: np.ndarray
    """ln 4N − πη: −∞ is the ultraviolet, and +∞ the infrared."""
    gaps: np.ndarray
    """[scale, level], sorted at each scale."""
    gap_errors: np.ndarray
    """An estimate of the error of each gap."""
    ground: np.ndarray
    """Of the lowest level: at the ends Δ − c/24, or Δ + Δ̄ − c/12 on a ring."""
    g: np.ndarray
    """The g-function of the right boundary, or of the defect."""
    ultraviolet: Prediction
    """The levels that the characters give at the scale −∞."""
    infrared: Prediction
    """The same at the scale +∞."""
    _names: Names
    _curves: Callable[[], FlowCurves]
    _labels: Labels | None

    @cached_property
    def curves(self) -> FlowCurves:
        """Every state that is among the lowest at some scale or at an end, by its rising start.

        The first use finds their names, and their values where they are not among the lowest.
        """
        return self._curves()

    def _table(self) -> Table:
        digits, names = min(digits_for(self.gap_errors), 9), self._names
        columns = {"scale": [f"{x:g}" for x in self.scales]}
        numbers = {"g": self.g, "ground": self.ground}
        numbers |= {f"gap {n}": x for n, x in enumerate(self.gaps.T) if n}
        columns |= {name: [fixed(x, digits) for x in values] for name, values in numbers.items()}
        columns["error"] = [f"{x:.0e}" for x in self.gap_errors.max(axis=1)]
        notes = [
            f"{end}: {names.of_end(n)}, g = {names.ends[n].g:.9f}"
            for n, end in enumerate(("ultraviolet", "infrared"))
        ]
        return Table(names.title, columns, notes)

    def plot(self) -> "Figure":
        """The gaps against the scale, with the two towers at the sides and g beneath."""
        from tnlattice.report.flow_plots import FlowEnd, FlowPicture, continuum_plot

        names, order = self._names, np.argsort(self.scales)
        ends = [
            FlowEnd(names.weights[n] or str(names.ends[n]), x.gaps, names.ends[n].g)
            for n, x in enumerate((self.ultraviolet, self.infrared))
        ]
        curves = self.scales[order], self.gaps[order], self.g[order]
        return continuum_plot(FlowPicture(names.title, *curves, *ends))


def names_of(flow: ContinuumFlow) -> Names:
    return flow._names
