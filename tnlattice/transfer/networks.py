"""The tensors along a row, for each of the four operators. They know no contraction."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TypeVar

import jax
import numpy as np

from tnlattice._arrays import (
    Angle,
    Array,
    Namespace,
    Scaled,
    constant,
    is_traced,
    namespace,
    normalised,
    product,
    reciprocal,
)
from tnlattice._matrices import Kind, Parameters
from tnlattice.lattice.angles import SAME_ANGLE, Angles
from tnlattice.lattice.blocks import PlacedColumn, Ring, Strip
from tnlattice.lattice.boundary_weights import summand_factor, summand_log_slope
from tnlattice.lattice.faces import (
    braid_face,
    by_heights,
    column_scalar,
    edge_face,
    height_face,
    upper_argument,
)
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import BRAID_ANGLES, Charge, Layout, Row
from tnlattice.lattice.strips import double_site, end_factor, end_vector, with_slope
from tnlattice.transfer.cuts import Bond
from tnlattice.transfer.paths import PathSpace

Made = TypeVar("Made")
# Equal spaces share one object, and so its cached counts.
_shared_space = lru_cache(maxsize=1024)(PathSpace)


def is_default_mu(model: Model, mu: Array) -> Array:
    return namespace(mu).abs(mu - model.default_mu) < SAME_ANGLE


@dataclass(frozen=True)
class DoubleRowNetwork:
    strip: Strip
    level: int
    # Every second column of the bulk has −θ for its θ. The eigenvalues are even in each θ, so they
    # stay, and the exponential ill-conditioning of a row that leans one way all along is gone.
    staggered: bool = False

    @cached_property
    def space(self) -> PathSpace:
        strip, model = self.strip, self.strip.model
        left, right = ([c.level for c in x.columns] for x in (strip.left, strip.right))
        levels = left[::-1] + [model.fusion] * strip.size + right
        levels += [0] if len(levels) == 1 else []  # a plan needs two chunks
        heights = np.arange(1, model.graph.nodes + 1)
        held = [
            (0, heights == strip.left.end),
            (len(left), strip.left.edge_heights(model)),
            (len(left) + strip.size, strip.right.edge_heights(model)),
            (len(levels), heights == strip.right.end),
        ]
        masks = tuple((vertex, tuple(mask.tolist())) for vertex, mask in held)
        return _shared_space(model.graph, tuple(levels), masks)

    @property
    def bonds(self) -> list[Bond]:
        """The bond of each pass along the row."""
        return [Bond(self.level, rows=2)]

    @property
    def own_bond(self) -> Bond:
        """That of the model's own transfer matrix."""
        return Bond(self.strip.model.fusion, rows=2)

    def angles(self, parameters: Parameters) -> Angles:
        return Angles.from_flat(parameters, self.strip.left_xis)

    def symmetric_at(self, angles: Angles) -> Array:
        """For real angles and at most one column on each side."""
        return is_default_mu(self.strip.model, angles.mu)

    def kind(self, angles: Angles) -> Kind | None:
        """None if only the running program can tell whether it is symmetric."""
        if max(len(self.strip.left.columns), len(self.strip.right.columns)) > 1:
            return Kind.GENERAL
        if any(x.dtype.kind == "c" for x in (angles.mu, *angles.left, *angles.right)):
            return Kind.GENERAL
        # The eigenvectors do not depend on u, so they stay orthogonal when it is complex.
        is_real = angles.u.dtype.kind != "c"
        try:
            if not self.symmetric_at(angles):
                return Kind.GENERAL
        except jax.errors.ConcretizationTypeError:
            return None if is_real else Kind.GENERAL
        return Kind.SYMMETRIC if is_real else Kind.NORMAL

    def factor(self, angles: Angles, xp: Namespace) -> Scaled:
        model, ends = self.strip.model, (self.strip.left, self.strip.right)
        return product(
            [summand_factor(model, x, self.level, angles.u, angles.mu, xp) for x in ends]
        )

    def site(self, column: PlacedColumn, angles: Angles, xp: Namespace) -> Scaled:
        graph = self.strip.model.graph
        return double_site(
            graph, column.level, self.level, xp, u=angles.u, mu=angles.mu, xi=column.xi
        )

    def end_vectors(self) -> tuple[np.ndarray, np.ndarray]:
        strip, graph = self.strip, self.strip.model.graph
        left, right = (end_vector(graph, self.level, x.end) for x in (strip.left, strip.right))
        return left, right

    def _along(self, angles: Angles, make: Callable[[PlacedColumn], Made]) -> list[Made]:
        """Something for each column, from left to right. Equal ones of the bulk are made once."""
        left, right = self.strip.columns(angles)
        padding = len(self.space.levels) - len(left) - self.strip.size - len(right)
        model, size = self.strip.model, self.strip.size
        xis = [0.0, angles.mu - model.default_mu] if self.staggered else [0.0]
        bulk = ([make(PlacedColumn(model.fusion, xi)) for xi in xis] * size)[:size]
        return [*map(make, left[::-1]), *bulk, *map(make, right + [PlacedColumn(0, 0.0)] * padding)]

    def passes(self, angles: Angles, xp: Namespace) -> list[list[Scaled]]:
        """The site tensors of each pass, with the ends closed."""
        sites = self._along(angles, lambda column: self.site(column, angles, xp))
        left, right = self.end_vectors()
        first, last = product([self.factor(angles, xp), sites[0]]), sites[-1]
        sites[0] = first._replace(mantissa=xp.tensordot(left, first.mantissa, (0, 0))[None])
        sites[-1] = last._replace(mantissa=xp.tensordot(right, last.mantissa, (0, 1))[:, None])
        return [sites]

    def faces(self, angles: Angles, xp: Namespace) -> list[Scaled]:
        """The operands of a `MaskedNetwork`."""
        strip, graph = self.strip, self.strip.model.graph
        rows = angles.u, upper_argument(graph, self.level, angles.u, angles.mu)
        faces = [
            normalised(height_face(graph, column.level, self.level, u - column.xi, xp), xp)
            for column in self._along(angles, lambda x: x)
            for u in rows
        ]
        left, right = (
            normalised(end_factor(graph, self.level, x.end), np) for x in (strip.left, strip.right)
        )
        return [*faces, product([self.factor(angles, xp), left]), right]


@dataclass(frozen=True)
class OpenChainNetwork(DoubleRowNetwork):
    """−½ D'(0)/D(0), where D(0) is a number. A doubled bond carries the derivative."""

    @property
    def bonds(self) -> list[Bond]:
        return [Bond(self.level, rows=2, copies=2)]

    def factor(self, angles: Angles, xp: Namespace) -> Scaled:
        model, (left, right) = self.strip.model, self.strip.columns(angles)
        of_columns = [
            reciprocal(column_scalar(model.graph, column.level, self.level, column.xi, xp), xp)
            for column in left + right
        ]
        of_bulk = np.sin((self.level + 1) * model.lam) / np.sin(model.lam)
        return product([constant(-0.5 / of_bulk), *of_columns])

    def site(self, column: PlacedColumn, angles: Angles, xp: Namespace) -> Scaled:
        at = {"u": angles.u, "mu": angles.mu, "xi": column.xi}
        return double_site(self.strip.model.graph, column.level, self.level, xp, slope=True, **at)

    def end_vectors(self) -> tuple[np.ndarray, np.ndarray]:
        strip, (left, right) = self.strip, super().end_vectors()
        slope = sum(summand_log_slope(strip.model, x) for x in (strip.left, strip.right))
        return np.kron(left, [1, slope]), np.kron(right, [0, 1])


@dataclass(frozen=True)
class RingNetwork:
    ring: Ring
    level: int

    @cached_property
    def space(self) -> PathSpace:
        ring = self.ring
        levels = (ring.model.fusion,) * ring.size + ring.seam_levels
        held = (0, ring.heights), (len(levels), ring.heights)
        return _shared_space(ring.model.graph, levels, held, True)

    @property
    def bonds(self) -> list[Bond]:
        return [Bond(self.level, rows=1)]

    @property
    def own_bond(self) -> Bond:
        return Bond(self.ring.model.fusion, rows=1)

    def angles(self, parameters: Parameters) -> Angles:
        return Angles.from_flat(parameters, len(BRAID_ANGLES) if self.ring.braid else 0)

    def symmetric_at(self, angles: Angles) -> Array:
        is_isotropic = namespace(angles.u).abs(angles.u - self.ring.model.lam / 2) < SAME_ANGLE
        return is_isotropic & (not any(self.ring.seam_levels))

    def kind(self, angles: Angles) -> Kind | None:
        """With no seam, the adjoint of a row is the row at the crossed argument."""
        if any(self.ring.seam_levels):
            return Kind.GENERAL
        if self.level != self.ring.model.fusion or angles.u.dtype.kind == "c":
            return Kind.NORMAL
        try:
            return Kind.SYMMETRIC if self.symmetric_at(angles) else Kind.NORMAL
        except jax.errors.ConcretizationTypeError:
            return Kind.NORMAL

    def braid(self) -> np.ndarray:
        return braid_face(self.ring.model.graph, self.ring.braid, self.level, -1)

    def passes(self, angles: Angles, xp: Namespace) -> list[list[Scaled]]:
        def site(k: int, xi: Angle) -> Scaled:
            return normalised(
                edge_face(self.ring.model.graph, k, self.level, angles.u - xi, xp), xp
            )

        return [self.ring.along(angles, site, lambda: normalised(self.braid(), np))]

    def faces(self, angles: Angles, xp: Namespace) -> list[Scaled]:
        (sites,), graph = self.passes(angles, xp), self.ring.model.graph
        pairs = zip(self.space.levels, sites, strict=True)
        return [x._replace(mantissa=by_heights(graph, k, x.mantissa)) for k, x in pairs]


@dataclass(frozen=True)
class RingChainNetwork(RingNetwork):
    """−T(0)⁻¹ T'(0). The inverse of T(0) is T(λ), over a number for each column."""

    @property
    def bonds(self) -> list[Bond]:
        return [Bond(self.level, rows=1, copies=2), Bond(self.level, rows=1)]

    def kind(self, angles: Angles) -> Kind | None:
        return Kind.GENERAL if any(self.ring.seam_levels) else Kind.SYMMETRIC

    def factor(self, angles: Angles, xp: Namespace) -> Scaled:
        graph, columns = self.ring.model.graph, self.ring.columns(angles)
        scalars = [column_scalar(graph, k, self.level, xi, xp) for k, xi in columns]
        return product([constant(-1.0), *(reciprocal(x, xp) for x in scalars)])

    def passes(self, angles: Angles, xp: Namespace) -> list[list[Scaled]]:
        model = self.ring.model

        def doubled(k: int, xi: Angle) -> Scaled:
            at = model.graph, k, self.level, angles.u - xi, xp
            return normalised(with_slope(edge_face(*at), edge_face(*at, slope=True), xp), xp)

        def braid() -> Scaled:
            return normalised(with_slope(self.braid(), 0 * self.braid(), np), np)

        sites = self.ring.along(angles, doubled, braid)
        first, last = product([self.factor(angles, xp), sites[0]]), sites[-1]
        sites[0] = first._replace(mantissa=first.mantissa[0::2])
        sites[-1] = last._replace(mantissa=last.mantissa[:, 1::2])
        return [sites, *super().passes(angles._replace(u=angles.u + model.lam), xp)]


Network = DoubleRowNetwork | RingNetwork


def network_of(layout: Layout, block: Strip | Ring) -> Network:
    is_chain = layout.charge is Charge.HAMILTONIAN
    if isinstance(block, Strip):
        return (OpenChainNetwork if is_chain else DoubleRowNetwork)(block, layout.level)
    return (RingChainNetwork if is_chain else RingNetwork)(block, layout.level)


def has_pole(row: Row) -> bool:
    """Whether the weights are infinite, as far as the angles are known."""
    if is_traced(*(angles := row.angles).flat()):
        return False
    networks = [network_of(row.layout, x) for x in row.layout.blocks.values()]
    with np.errstate(all="ignore"):
        factors = [
            x.factor(angles, np)
            for x in networks
            if isinstance(x, DoubleRowNetwork | RingChainNetwork)
        ]
    return any(np.isnan(x.mantissa) for x in factors)
