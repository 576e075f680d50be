"""One block of an operator's direct sum, in the form that the eigensolver takes.

A sector is static and hashable. The numbers come in as θ = (u, μ, left ξs…, right ξs…).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np

from tnlattice._arrays import Scaled, constant, normalised, product, reciprocal
from tnlattice.eigen.problem import Kind, Weights, Workspace
from tnlattice.lattice.boundaries import Summand
from tnlattice.lattice.boundary_weights import edge_heights, summand_factor, summand_log_slope
from tnlattice.lattice.faces import column_scalar, edge_face, height_face, upper_argument
from tnlattice.lattice.model import RSOS
from tnlattice.lattice.scalars import Angle, Array, Namespace
from tnlattice.lattice.strips import double_site, end_factor, end_vector, with_slope
from tnlattice.transfer.blocked import chunk_matrices, contract
from tnlattice.transfer.cuts import Bond, Cuts, best_cuts, cost
from tnlattice.transfer.masked import MaskedNetwork
from tnlattice.transfer.paths import PathSpace
from tnlattice.transfer.plan import Plan, make_plan

Theta = Sequence[Angle]
_SAME_ANGLE = 1e-14
_NO_MACHINE_HOLDS = 2**50
# Equal spaces share one object, and so its cached counts.
_shared_space = lru_cache(maxsize=1024)(PathSpace)


def _apart(tensors: Sequence[Scaled]) -> Weights:
    return Weights([x.mantissa for x in tensors], sum(x.exponent for x in tensors))


@dataclass(frozen=True)
class _Sector:
    model: RSOS
    size: int
    row: int
    method: str  # "blocked", "masked", or "hamiltonian" for the logarithmic derivative at u = 0

    @property
    def space(self) -> PathSpace:
        raise NotImplementedError

    def _blocked(self, theta: Theta, xp: Namespace) -> list[list[Scaled]]:
        """The site tensors of each pass along the row."""
        raise NotImplementedError

    def _masked(self, theta: Theta, xp: Namespace) -> list[Scaled]:
        raise NotImplementedError

    @property
    def dim(self) -> int:
        return self.space.dim

    @property
    def _bonds(self) -> list[Bond]:
        """The bond of each pass."""
        rows = 1 if self.space.ring else 2
        if self.method != "hamiltonian":
            return [Bond(self.row, rows)]
        return [Bond(self.row, rows, 2)] + ([Bond(self.row, 1)] if self.space.ring else [])

    @property
    def cuts(self) -> Cuts:
        # The model's own rows decide, so that all operators on these paths share one basis.
        return best_cuts(self.space, Bond(self.model.fusion, 1 if self.space.ring else 2))

    @cached_property
    def _plans(self) -> list[Plan]:
        return [make_plan(self.space, bond, self.cuts) for bond in self._bonds]

    @property
    def _network(self) -> MaskedNetwork:
        return MaskedNetwork(self.space, self._bonds[0], self.cuts)

    def workspace(self) -> Workspace:
        """The entries held for each vector during an application, and by the weights."""
        if self.dim > _NO_MACHINE_HOLDS:  # not worth planning
            return Workspace(0.0, 0.0)
        if self.method == "masked":
            return Workspace(3 * self._network.state_entries() + 3 * self.dim * self.size, 0.0)
        estimate, graph = cost(self.space, self._bonds[0], self.cuts), self.model._diagram
        widest = float(self._bonds[0].sizes(self.space).max())
        sites = sum(
            (widest * graph.edges(level).sum()) ** 2 * (6 * graph.edges(level).max() + 1)
            for level in set(self.space.levels)
        )
        return Workspace(2 * estimate.state_entries, 3 * estimate.table_entries + sites)

    def prepare(self, theta: Theta, xp: Namespace, transposed: bool = False) -> Weights:
        """The weights that `apply` takes, of the operator or of its transpose."""
        if self.method == "masked":
            tensors, exponent = _apart(self._masked(theta, xp))
            return Weights(self._network.restrict(tensors), exponent)
        matrices, exponent = [], 0
        for plan, scaled_sites in zip(self._plans, self._blocked(theta, xp), strict=True):
            sites, outer = _apart(scaled_sites)
            # Only a ring's Hamiltonian has two passes, and it is symmetric.
            if transposed and len(self._plans) == 1:
                sites = [site.swapaxes(2, 3) for site in sites]
            merged, inner = chunk_matrices(plan, sites, xp)
            matrices, exponent = [*matrices, *merged], exponent + outer + inner
        return Weights(matrices, exponent)

    def apply(self, arrays: Any, vectors: Array, xp: Namespace, transposed: bool = False) -> Array:
        if self.method == "masked":
            return self._network.contract(arrays, vectors, transposed, xp)
        for plan in self._plans:
            vectors = contract(plan, arrays, vectors, xp)
            arrays = arrays[sum(map(len, plan.matrices)) :]
        return vectors


@dataclass(frozen=True)
class OpenSector(_Sector):
    """A double row between one summand of each boundary."""

    left: Summand
    right: Summand
    left_xis: int  # how many entries of θ belong to the left boundary

    @cached_property
    def space(self) -> PathSpace:
        graph, left, right = self.model._diagram, self.left.columns, self.right.columns
        levels = [c.level for c in left[::-1]] + [self.model.fusion] * self.size
        levels += [c.level for c in right]
        levels += [0] if len(levels) == 1 else []  # a plan needs two chunks
        heights = np.arange(1, graph.nodes + 1)
        held = [
            (0, heights == self.left.end),
            (len(left), edge_heights(self.model, self.left)),
            (len(left) + self.size, edge_heights(self.model, self.right)),
            (len(levels), heights == self.right.end),
        ]
        return _shared_space(graph, tuple(levels), tuple((n, tuple(x.tolist())) for n, x in held))

    def kind(self, theta: Theta) -> Kind | None:
        """None if only the running program can tell whether it is symmetric."""
        u, *others = theta
        if max(len(self.left.columns), len(self.right.columns)) > 1:
            return Kind.GENERAL
        if any(x.dtype.kind == "c" for x in others):
            return Kind.GENERAL
        # The eigenvectors do not depend on u, so they stay orthogonal when it is complex.
        is_real = u.dtype.kind != "c"
        try:
            if not self.symmetric_at(theta):
                return Kind.GENERAL
        except jax.errors.ConcretizationTypeError:
            return None if is_real else Kind.GENERAL
        return Kind.SYMMETRIC if is_real else Kind.NORMAL

    def symmetric_at(self, theta: Theta) -> Any:
        """For real θ and at most one column on each side."""
        return abs(theta[1] - self.model.fusion * self.model.lam) < _SAME_ANGLE

    def _columns(self, theta: Theta) -> list[tuple[int, Angle | None]]:
        """The level and ξ of every column; a bulk column has None."""
        _, mu, *xis = theta
        angles = self.left.inhomogeneities(self.model, xis[: self.left_xis], mu)[::-1]
        angles += [None] * self.size
        angles += self.right.inhomogeneities(self.model, xis[self.left_xis :], mu)
        return list(zip(self.space.levels, [*angles, 0.0], strict=False))

    def _factor(self, theta: Theta, xp: Namespace) -> Scaled:
        if self.method != "hamiltonian":
            ends = self.left, self.right
            return product(
                [summand_factor(self.model, x, self.row, theta[0], theta[1], xp) for x in ends]
            )
        graph, lam = self.model._diagram, self.model.lam
        columns = [
            reciprocal(column_scalar(graph, level, self.row, xi, xp), xp)
            for level, xi in self._columns(theta)
            if xi is not None
        ]
        return product([constant(-0.5 * np.sin(lam) / np.sin((self.row + 1) * lam)), *columns])

    def _blocked(self, theta: Theta, xp: Namespace) -> list[list[Scaled]]:
        graph, derivative = self.model._diagram, self.method == "hamiltonian"

        def site(level: int, xi: Angle) -> Scaled:
            return double_site(
                graph, level, self.row, xp, u=theta[0], mu=theta[1], xi=xi, slope=derivative
            )

        bulk = site(self.model.fusion, 0.0)
        sites = [bulk if xi is None else site(level, xi) for level, xi in self._columns(theta)]
        left, right = (end_vector(graph, self.row, x.end) for x in (self.left, self.right))
        if derivative:
            slope = sum(summand_log_slope(self.model, x) for x in (self.left, self.right))
            left, right = np.kron(left, [1, slope]), np.kron(right, [0, 1])
        first, last = product([self._factor(theta, xp), sites[0]]), sites[-1]
        sites[0] = first._replace(mantissa=xp.tensordot(left, first.mantissa, (0, 0))[None])
        sites[-1] = last._replace(mantissa=xp.tensordot(right, last.mantissa, (0, 1))[:, None])
        return [sites]

    def _masked(self, theta: Theta, xp: Namespace) -> list[Scaled]:
        graph, u = self.model._diagram, theta[0]
        rows = u, upper_argument(graph, self.row, u, theta[1])
        faces = [
            height_face(graph, level, self.row, argument - (0.0 if xi is None else xi), xp)
            for level, xi in self._columns(theta)
            for argument in rows
        ]
        left, right = (
            normalised(end_factor(graph, self.row, x.end), np) for x in (self.left, self.right)
        )
        return [
            *(normalised(x, xp) for x in faces),
            product([self._factor(theta, xp), left]),
            right,
        ]


@dataclass(frozen=True)
class RingSector(_Sector):
    """A single periodic row on the given heights."""

    heights: tuple[bool, ...]

    @cached_property
    def space(self) -> PathSpace:
        levels = (self.model.fusion,) * self.size + ((0,) if self.size == 1 else ())
        held = (0, self.heights), (len(levels), self.heights)
        return _shared_space(self.model._diagram, levels, held, True)

    def kind(self, theta: Theta) -> Kind:
        """The adjoint of a row is the row at the crossed argument, so all rows are normal."""
        if self.row != self.model.fusion or theta[0].dtype.kind == "c":
            return Kind.NORMAL
        try:
            return Kind.SYMMETRIC if self.symmetric_at(theta) else Kind.NORMAL
        except jax.errors.ConcretizationTypeError:
            return Kind.NORMAL

    def symmetric_at(self, theta: Theta) -> Any:
        return self.method == "hamiltonian" or abs(theta[0] - self.model.lam / 2) < _SAME_ANGLE

    def _blocked(self, theta: Theta, xp: Namespace) -> list[list[Scaled]]:
        graph, levels = self.model._diagram, self.space.levels
        faces = {k: edge_face(graph, k, self.row, theta[0], xp) for k in set(levels)}
        if self.method != "hamiltonian":
            scaled = {k: normalised(face, xp) for k, face in faces.items()}
            return [[scaled[k] for k in levels]]
        # H = −T(0)⁻¹ T'(0), and T(0) is the shift by one site, whose inverse is its transpose.
        slopes = {k: edge_face(graph, k, self.row, theta[0], xp, slope=True) for k in faces}
        doubled = {k: with_slope(faces[k], slopes[k], xp) for k in faces}
        sites = [doubled[k] for k in levels]
        sites[0], sites[-1] = -sites[0][0::2], sites[-1][:, 1::2]
        passes = [sites, [faces[k].swapaxes(2, 3) for k in levels]]
        return [[Scaled(site, np.zeros(())) for site in sites] for sites in passes]

    def _masked(self, theta: Theta, xp: Namespace) -> list[Scaled]:
        graph, levels = self.model._diagram, self.space.levels
        return [normalised(height_face(graph, k, self.row, theta[0], xp), xp) for k in levels]


Sector = OpenSector | RingSector
