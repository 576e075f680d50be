"""Affleck and Ludwig's g of a boundary (Phys. Rev. Lett. 67, 161), measured on the lattice.

Laid around a ring, the boundary's weights are a state. Its overlap with the ring's ground state is
g times the exponential of the boundary's free energy.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import count, takewhile
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tnlattice._errors import InputError
from tnlattice._untraced import untraced
from tnlattice.lattice.boundaries import NS, BoundaryLike, NSTilde, as_boundary
from tnlattice.lattice.boundary_weights import boundary_tensor
from tnlattice.lattice.fusion import edges
from tnlattice.lattice.inputs import model_inputs
from tnlattice.lattice.inversion import Share, centre, column_share, end_factors, log_share
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Charge, GivenAngles, Layout, Row
from tnlattice.lattice.rsos import RSOS, model_of
from tnlattice.lattice.summands import Conformal, cardy_terms, conformal_form, summands_of, xis_of
from tnlattice.machine.devices import require_double_precision
from tnlattice.report.datasets import Inputs, Variable, dataset
from tnlattice.report.progress import progress_bar
from tnlattice.report.tables import Table, Tabular, fixed
from tnlattice.scaling.fitting import best_fit, correction_terms
from tnlattice.solvers.choice import solve
from tnlattice.solvers.protocol import Problem
from tnlattice.solvers.registry import KRYLOV
from tnlattice.transfer.plan import basis_edges
from tnlattice.transfer.sectors import dimension, sectors_of

if TYPE_CHECKING:
    import xarray as xr

_MOST_STATES, _LEAST_LARGEST_SIZE = 100_000, 8
_BATCH_ENTRIES = 2**22


@dataclass(frozen=True, repr=False, eq=False)
class GFactor(Tabular):
    """What `g_factor` found."""

    value: float
    """As measured on the lattice."""
    error: float
    """An estimate of the error of `value`."""
    predicted: float
    """For comparison only: no fit sees it."""
    _title: str
    _inputs: Inputs

    def to_xarray(self) -> "xr.Dataset":
        """The three numbers, with the inputs and the sizes of the rings as attributes."""
        names = "value", "error", "predicted"
        return dataset({x: Variable("", getattr(self, x)) for x in names}, self._inputs)

    def _table(self) -> Table:
        cells = {
            "g": fixed(self.value),
            "error": f"{self.error:.1e}",
            "predicted": fixed(self.predicted),
        }
        return Table(self._title, {name: [cell] for name, cell in cells.items()})


class _Vacuum(NamedTuple):
    paths: np.ndarray  # [state, step] -> edge
    vectors: np.ndarray  # at an odd fusion level there are two, with opposite eigenvalues


@lru_cache(maxsize=32)
def _vacuum(layout: Layout) -> _Vacuum:
    found = solve(
        Problem(Row(layout, GivenAngles()), 1 + layout.level % 2, vectors=True), KRYLOV.name
    ).found
    (sector,) = sectors_of(layout)
    paths = basis_edges(sector.network.space, sector.cuts).astype(np.int16)
    return _Vacuum(paths, np.asarray(found.vectors))


def _log_overlap(model: Model, weights: np.ndarray, vacuum: _Vacuum) -> float:
    """`weights` is K[bottom, dangling, middle, top, dangling, lower copy, upper copy]."""
    own, scale = edges(model.graph, model.fusion), np.abs(weights).max()
    uppers, lowers = vacuum.paths[:, 0::2], vacuum.paths[:, 1::2]
    is_open = np.abs(weights).any(axis=(1, 4, 5, 6))
    (reached,) = np.nonzero(
        is_open[own.target[lowers], own.source[lowers], own.source[uppers]].all(1)
    )
    overlaps = np.zeros(len(vacuum.vectors))
    for batch in np.array_split(
        reached, 1 + len(reached) * weights.shape[1] ** 2 // _BATCH_ENTRIES
    ):
        chain = np.eye(weights.shape[1])
        for upper, lower in zip(uppers[batch].T, lowers[batch].T, strict=True):
            heights = own.target[lower], own.source[lower], own.source[upper]
            bottom, middle, top = heights
            chain = (
                weights[bottom, :, middle, top, :, own.copy[lower], own.copy[upper]] / scale @ chain
            )
        overlaps += vacuum.vectors[:, batch] @ np.trace(chain, axis1=1, axis2=2)
    return float(np.log(np.linalg.norm(overlaps)) + uppers.shape[1] * np.log(scale))


def _free_energy(model: Model, boundary: Conformal) -> float:
    """Of one end, for each double row. A superpartner's own has been divided out of its weights."""
    summand = summands_of(model, boundary)[0]
    xis = summand.inhomogeneities(model, xis_of(model, boundary), model.default_mu)
    g, p = model.coxeter, model.fusion
    total = log_share(g, Share(end_factors(g, p)), 0) / 2
    for column, xi in zip(summand.columns, xis, strict=True):
        theta = centre(model, column.level, xi, model.default_mu)
        total += log_share(g, column_share(g, column.level, p, theta, round(2 * theta.real) / 2), 0)
    return -total.real


def _rings(model: Model, boundary: Conformal) -> list[Layout]:
    beside = summands_of(model, boundary)[0].paths_to_bulk(model).argmax()
    sublattice = None if model.fusion % 2 else ("even", "odd")[int(model.graph.odd_nodes()[beside])]
    layouts = (
        Layout(model, x, model.fusion, Charge.TRANSFER, None, sublattice) for x in count(4, 2)
    )
    return list(
        takewhile(lambda x: x.size <= _LEAST_LARGEST_SIZE or dimension(x) <= _MOST_STATES, layouts)
    )


@untraced
def g_factor(model: RSOS, boundary: BoundaryLike = None, *, progress: bool = False) -> GFactor:
    """g from rings of up to some 10^5 states, extrapolated, beside the exact value.

    For NS and NS~ it is the sum over both summands.
    """
    require_double_precision()
    inner = model_of(model)
    if (label := conformal_form(inner, as_boundary(boundary))) is None:
        raise InputError("only a boundary with its conformal ξ has a g-factor: leave ξ out")
    unsigned = NS(label.r, label.s) if isinstance(label, NSTilde) else label
    weights = np.asarray(
        boundary_tensor(inner, unsigned, inner.lam / 2, "right", None, inner.fusion)
    )
    rings, logs = _rings(inner, label), list[float]()
    with progress_bar("sizes", progress) as report:
        for ring in rings:
            report(len(logs), len(rings))
            logs.append(_log_overlap(inner, weights, _vacuum(ring)))
    sizes = np.array([ring.size for ring in rings])
    values = np.array(logs) + sizes / 2 * _free_energy(inner, label)
    fit = best_fit(sizes, values, correction_terms(inner.coxeter, inner.fusion, ring=False))
    assert fit is not None
    predicted = sum(inner.theory.g_factor(field) for field, _ in cardy_terms(inner, label))
    title = f"{inner.graph}, fusion {inner.fusion}, boundary {label}, rings up to N = {sizes[-1]}"
    value = float(np.exp(fit.limit))
    inputs = model_inputs(inner) | {"boundary": str(label), "size": sizes, "solver": KRYLOV.name}
    return GFactor(value, value * float(np.expm1(fit.error)), predicted, title, inputs)
