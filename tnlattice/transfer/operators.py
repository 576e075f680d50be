"""The operators that users build: the double row, the periodic row and the quantum chain."""

from typing import Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from tnlattice._arrays import Angle
from tnlattice._errors import InputError, one_of
from tnlattice._matrices import scalar_type
from tnlattice._untraced import untraced
from tnlattice.lattice.angles import checked_angle
from tnlattice.lattice.boundaries import BoundaryLike, as_boundary, without_xis
from tnlattice.lattice.rows import Charge, Ends, GivenAngles, Layout, Row, checked_size, ring_row
from tnlattice.lattice.rsos import RSOS, model_of
from tnlattice.lattice.seams import SeamLike, as_seam
from tnlattice.lattice.summands import xis_of
from tnlattice.machine.devices import require_double_precision
from tnlattice.transfer.matrix import Matrix, as_vectors
from tnlattice.transfer.sectors import Contraction

_CONTRACTIONS: tuple[Contraction, ...] = ("blocked", "masked")


def make_row(
    rsos: RSOS,
    size: int,
    charge: Charge,
    *,
    ends: tuple[BoundaryLike, BoundaryLike] | None = None,
    sublattice: str | None = None,
    seam: SeamLike = None,
    level: int | None = None,
    u: Angle | None = None,
    mu: Angle | None = None,
) -> Row:
    """A row from a user's arguments, all checked. Without `ends` it is a ring."""
    require_double_precision()
    model, size = model_of(rsos), checked_size(size)
    level = model.checked_level("the row level", level)
    u, mu = (None if x is None else checked_angle(name, x) for name, x in (("u", u), ("mu", mu)))
    if ends is None:
        row = ring_row(model, size, level, charge, sublattice, as_seam(seam), u)
    else:
        left, right = map(as_boundary, ends)
        layout = Layout(model, size, level, charge, Ends(without_xis(left), without_xis(right)))
        row = Row(layout, GivenAngles(u, mu, xis_of(model, left), xis_of(model, right)))
    row.layout.require_paths()
    return row


class Operator:
    """What the three operators share. Each is a pytree whose leaves are its angles."""

    _matrix: Matrix

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[GivenAngles, tuple[Layout, Contraction]]:
        row = self._matrix.row
        return row.given, (row.layout, self._matrix.contraction)

    @classmethod
    def _unflatten(cls, static: tuple[Layout, Contraction], given: GivenAngles) -> Self:
        made, (layout, contraction) = object.__new__(cls), static
        made._matrix = Matrix(Row(layout, GivenAngles(*given)), contraction)
        return made

    @property
    def model(self) -> RSOS:
        """The model whose faces it is made of."""
        model = self._matrix.row.model
        return RSOS(str(model.graph), model.fusion)

    @property
    def size(self) -> int:
        """The number of bulk faces N."""
        return self._matrix.row.size

    @property
    def dim(self) -> int:
        """The number of admissible paths."""
        return self._matrix.dim

    @property
    def sectors(self) -> dict[str, int]:
        """The name and dimension of each diagonal block, in the order of the flat vector."""
        names = self._matrix.row.layout.blocks
        return {name: x.dim for name, x in zip(names, self._matrix.sectors, strict=True)}

    @property
    def shape(self) -> tuple[int, int]:
        """(dim, dim), as SciPy expects."""
        return self.dim, self.dim

    @property
    def dtype(self) -> np.dtype:
        """float64, or complex128 if an angle is complex or a seam has a braid."""
        return np.dtype(scalar_type(self._matrix.row.angles.flat()))

    def __matmul__(self, vectors: ArrayLike) -> jax.Array:
        """Apply the operator to a vector of length `dim`, or to each column of a matrix."""
        return self._matrix.times(vectors)

    @untraced
    def matvec(self, vector: ArrayLike) -> np.ndarray:
        """`operator @ vector` as a new NumPy array, which is what SciPy's solvers call."""
        return np.array(self @ vector)

    @untraced
    def rmatvec(self, vector: ArrayLike) -> np.ndarray:
        """The same for the adjoint."""
        return np.conj(np.asarray(self._matrix.times(as_vectors(vector).conj(), transposed=True)))

    def dense(self) -> jax.Array:
        """The whole matrix."""
        self._matrix.require_room_for(None)
        return self @ np.eye(self.dim)

    def paths(self) -> dict[str, np.ndarray]:
        """For each sector, [state, vertex]: the heights of its basis states, columns included.

        On D and E graphs several states can share their heights and differ in their edges.
        """
        return self._matrix.paths()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._matrix.row.layout}, N = {self.size})"


def matrix_of(operator: Operator) -> Matrix:
    """The inside of an operator."""
    if not isinstance(operator, Operator):
        raise InputError(f"expected a DoubleRow, Periodic or Hamiltonian, not {operator!r}")
    return operator._matrix


def row_of(operator: Operator) -> Row:
    return matrix_of(operator).row


class DoubleRow(Operator):
    """The double-row transfer matrix D(u) of `size` bulk faces between two boundaries.

    The boundaries default to the vacuum, `mu` to pλ and `u` to the isotropic point
    (μ − (row − 1)λ)/2. `row` is the fusion level of the rows, by default the model's. `method` is
    "blocked", or "masked" for the plain network of faces at small sizes.
    """

    def __init__(
        self,
        model: RSOS,
        size: int,
        left: BoundaryLike = None,
        right: BoundaryLike = None,
        *,
        u: Angle | None = None,
        mu: Angle | None = None,
        row: int | None = None,
        method: str = "blocked",
    ) -> None:
        made = make_row(model, size, Charge.TRANSFER, ends=(left, right), level=row, u=u, mu=mu)
        self._matrix = Matrix(made, one_of("the method", method, _CONTRACTIONS))


class Periodic(Operator):
    """The single-row transfer matrix T(u) on a ring of `size` faces.

    `sublattice` keeps only the "odd" heights (those of node 1) or the "even" ones. `seam` is a
    coset label, for the topological defect of that label, or columns [(level, ξ), …]. The other
    arguments are those of `DoubleRow`.
    """

    def __init__(
        self,
        model: RSOS,
        size: int,
        *,
        u: Angle | None = None,
        sublattice: str | None = None,
        seam: SeamLike = None,
        row: int | None = None,
        method: str = "blocked",
    ) -> None:
        made = make_row(
            model, size, Charge.TRANSFER, sublattice=sublattice, seam=seam, level=row, u=u
        )
        self._matrix = Matrix(made, one_of("the method", method, _CONTRACTIONS))


class Hamiltonian(Operator):
    """The quantum chain: −½ d/du ln D(u) at u = 0, or −d/du ln T(u) if `periodic`.

    Either way the bulk is −Σ W'(0) over neighbouring edges, and the speed of sound is g.
    """

    def __init__(
        self,
        model: RSOS,
        size: int,
        left: BoundaryLike = None,
        right: BoundaryLike = None,
        *,
        periodic: bool = False,
        sublattice: str | None = None,
        seam: SeamLike = None,
    ) -> None:
        if seam is not None and not periodic:
            raise InputError("a seam belongs to a ring: add periodic=True, or use a boundary")
        if periodic and (left is not None or right is not None):
            raise InputError("a ring has no boundaries: leave out left and right, or periodic")
        if sublattice is not None and not periodic:
            raise InputError("the boundaries of an open chain fix its sublattice: leave it out")
        ends = None if periodic else (left, right)
        self._matrix = Matrix(
            make_row(model, size, Charge.HAMILTONIAN, ends=ends, sublattice=sublattice, seam=seam)
        )
