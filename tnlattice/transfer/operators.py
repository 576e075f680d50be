"""The operators that users build: the double row, the periodic row and the quantum chain."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from tnlattice._arrays import times_power_of_two
from tnlattice._errors import InputError, one_of, whole_number
from tnlattice._runtime import require_double_precision
from tnlattice.eigen.problem import Kind, Weights, scalar_type
from tnlattice.lattice.boundaries import AnyBoundary, BoundaryLike, as_boundary
from tnlattice.lattice.fusion import edges
from tnlattice.lattice.model import RSOS, checked_model
from tnlattice.lattice.scalars import Angle, Array, checked_angle, is_traced, namespace
from tnlattice.transfer.memory import require_memory
from tnlattice.transfer.plan import basis_edges
from tnlattice.transfer.sectors import Sector
from tnlattice.transfer.structure import Structure


@partial(jax.jit, static_argnums=(0, 1))
def _apply(
    sectors: tuple[Sector, ...], transposed: bool, weights: list[Weights], vectors: Array
) -> Array:
    parts = jnp.split(vectors, np.cumsum([sector.dim for sector in sectors])[:-1])
    images = [
        times_power_of_two(sector.apply(held.arrays, part, jnp, transposed), held.exponent, jnp)
        for sector, held, part in zip(sectors, weights, parts, strict=True)
    ]
    return jnp.concatenate(images)


def _as_vectors(given: Any) -> Array:
    """In double precision and the machine's byte order: JAX would read other bytes as they lie."""
    vectors = given if isinstance(given, jax.Array) else np.asarray(given)
    if not (jnp.issubdtype(vectors.dtype, jnp.number) or vectors.dtype == bool):
        raise InputError(f"the operator acts on numbers, not on an array of {vectors.dtype}")
    dtype = np.dtype(complex if vectors.dtype.kind == "c" else float)
    return vectors if vectors.dtype == dtype else vectors.astype(dtype)


class Operator:
    """What the three operators share. Each is a pytree whose leaves are its angles."""

    _structure: Structure
    _leaves: tuple[Angle | None, ...]  # u, μ and every ξ; None stands for a default
    _weights: dict[bool, list[Weights]]  # of the operator and of its transpose, once used
    _lowest_first: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, lambda x: (x._leaves, x._structure), cls._from)

    @classmethod
    def _from(cls, structure: Structure, leaves: Any) -> Self:
        made = object.__new__(cls)
        made._structure, made._leaves, made._weights = structure, tuple(leaves), {}
        return made

    def _build(
        self,
        model: RSOS,
        size: int,
        row: int | None,
        method: str,
        ends: Any,
        sublattice: Any,
        **angles: Any,
    ) -> None:
        require_double_precision()
        model, size = checked_model(model), whole_number("the size", size, 1)
        row = model._level("the row level", row)
        leaves = [None if x is None else checked_angle(name, x) for name, x in angles.items()]
        if ends is None:
            one_of("the sublattice", sublattice, (None, "odd", "even"))
            if sublattice and (model.fusion % 2 or row % 2):
                raise InputError(
                    "edges of odd level join the sublattices: leave the sublattice out"
                )
        else:
            ends = [as_boundary(end) for end in ends]
            leaves += [xi for end in ends for xi in end._xis(model)]
            ends = tuple(end._with_xis([None] * len(end._xis(model))) for end in ends)
        self._structure = Structure(model, size, row, method, ends, sublattice)
        self._leaves, self._weights = tuple(leaves), {}
        self._structure.require_paths()

    @property
    def model(self) -> RSOS:
        return self._structure.model

    @property
    def size(self) -> int:
        """The number of bulk faces N."""
        return self._structure.size

    @property
    def dim(self) -> int:
        """The number of admissible paths."""
        return sum(sector.dim for sector in self._sectors)

    @property
    def sectors(self) -> dict[str, int]:
        """The name and dimension of each diagonal block, in the order of the flat vector."""
        return {name: sector.dim for name, sector in self._structure.sectors.items()}

    @property
    def _sectors(self) -> tuple[Sector, ...]:
        return tuple(self._structure.sectors.values())

    @property
    def _theta(self) -> tuple[Angle, ...]:
        u, mu, *xis = self._leaves
        mu = self.model.fusion * self.model.lam if mu is None else mu
        if u is None:
            u = 0.0 if self._lowest_first else (mu - (self._structure.row - 1) * self.model.lam) / 2
        return tuple(checked_angle("an angle of the operator", x) for x in (u, mu, *xis))

    def _kinds(self) -> tuple[Kind | None, ...]:
        return tuple(sector.kind(self._theta) for sector in self._sectors)

    def _boundaries(self) -> tuple[AnyBoundary, ...]:
        """Both boundaries with their ξ; none on a ring."""
        xis, found = list(self._leaves[2:]), []
        for end in self._structure.ends or ():
            found.append(end._with_xis([xis.pop(0) for _ in end._xis(self.model)]))
        return tuple(found)

    def _resized(self, size: int) -> Self:
        structure = self._structure.resized(whole_number("the size", size, 1))
        structure.require_paths()
        return self._from(structure, self._leaves)

    @property
    def _entry_bytes(self) -> int:
        return 16 if any(x.dtype.kind == "c" for x in self._theta) else 8

    def _require_memory(self, entries: Callable[["Operator"], float]) -> None:
        """`entries` counts what a job holds for this operator at any size."""

        def needs(size: int) -> float:
            sized = (
                self
                if size == self.size
                else self._from(self._structure.resized(size), self._leaves)
            )
            return self._entry_bytes * entries(sized) if sized._sectors else 0.0

        require_memory(self.size, needs)

    def _require_room_for(self, columns: int | None) -> None:
        """To apply the operator to so many vectors; None stands for a whole basis."""

        def entries(sized: Operator) -> float:
            work, tables = np.sum([sector.workspace() for sector in sized._sectors], axis=0)
            return float(columns or sized.dim) * (3.0 * sized.dim + float(work)) + float(tables)

        self._require_memory(entries)

    def _prepared(self, transposed: bool = False) -> list[Weights]:
        theta = self._theta
        xp = namespace(*theta)
        if xp is not np:
            return [sector.prepare(theta, xp, transposed) for sector in self._sectors]
        if transposed not in self._weights:
            self._require_room_for(1)
            with np.errstate(all="ignore"):
                weights = [sector.prepare(theta, np, transposed) for sector in self._sectors]
            if not all(np.isfinite(x).all() for x in jax.tree.leaves(weights)):
                raise InputError("the weights have a pole or overflow here: change u, μ or ξ")
            if max(held.exponent for held in weights) > np.finfo(float).maxexp:
                raise InputError(
                    "the operator's entries overflow here: tn.spectrum still gives its energies"
                )
            placed = jax.device_put(weights)
            if is_traced(*jax.tree.leaves(placed)):
                return placed
            self._weights[transposed] = placed
        return self._weights[transposed]

    def _times(self, given: Any, transposed: bool) -> jax.Array:
        require_double_precision()
        vectors = _as_vectors(given)
        if vectors.ndim not in (1, 2) or vectors.shape[0] != self.dim:
            raise InputError(
                f"the operator acts on vectors of length {self.dim}, not {vectors.shape}"
            )
        if vectors.ndim == 2:
            self._require_room_for(vectors.shape[1])
        return _apply(self._sectors, transposed, self._prepared(transposed), vectors)

    def __matmul__(self, vectors: Array) -> jax.Array:
        """Apply the operator to a vector of length `dim`, or to each column of a matrix."""
        return self._times(vectors, transposed=False)

    @property
    def shape(self) -> tuple[int, int]:
        return self.dim, self.dim

    @property
    def dtype(self) -> np.dtype:
        """float64, or complex128 if an angle is complex."""
        return np.dtype(scalar_type(self._theta))

    def matvec(self, vector: Array) -> np.ndarray:
        """`operator @ vector` as a new NumPy array, which is what SciPy's solvers call."""
        return np.array(self @ vector)

    def rmatvec(self, vector: Array) -> np.ndarray:
        """The same for the adjoint."""
        return np.conj(np.asarray(self._times(_as_vectors(vector).conj(), transposed=True)))

    def dense(self) -> jax.Array:
        """The whole matrix."""
        self._require_room_for(None)
        return self @ np.eye(self.dim)

    def paths(self) -> dict[str, np.ndarray]:
        """For each sector, [state, vertex]: the heights of its basis states, columns included.

        On D and E graphs several states can share their heights and differ in their edges.
        """
        self._require_memory(lambda sized: 4.0 * sized.dim * (sized.size + 4))
        found = {}
        for name, sector in self._structure.sectors.items():
            space, steps = sector.space, basis_edges(sector.space, sector.cuts).T
            tables = [edges(space.graph, level) for level in space.levels]
            heights = [tables[0].source[steps[0]]]
            heights += [
                t.target[x] for t, x, k in zip(tables, steps, space.levels, strict=True) if k
            ]
            found[name] = np.stack(heights, axis=1) + 1
        return found

    @property
    def _description(self) -> str:
        ends, sublattice = self._structure.ends, self._structure.sublattice
        ring = f"ring on the {sublattice} sublattice" if sublattice else "ring"
        closure = " | ".join(map(str, ends)) if ends else ring
        return f"{self.model.graph}, fusion {self.model.fusion}, {closure}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._description}, N = {self.size})"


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
        one_of("the method", method, ("blocked", "masked"))
        self._build(model, size, row, method, (left, right), None, u=u, mu=mu)


class Periodic(Operator):
    """The single-row transfer matrix T(u) on a ring of `size` faces.

    `sublattice` keeps only the "odd" heights (those of node 1) or the "even" ones. The other
    arguments are those of `DoubleRow`.
    """

    def __init__(
        self,
        model: RSOS,
        size: int,
        *,
        u: Angle | None = None,
        sublattice: str | None = None,
        row: int | None = None,
        method: str = "blocked",
    ) -> None:
        one_of("the method", method, ("blocked", "masked"))
        self._build(model, size, row, method, None, sublattice, u=u, mu=None)


class Hamiltonian(Operator):
    """The quantum chain: −½ d/du ln D(u) at u = 0, or −d/du ln T(u) if `periodic`.

    Either way the bulk is −Σ W'(0) over neighbouring edges, and the speed of sound is g.
    """

    _lowest_first = True

    def __init__(
        self,
        model: RSOS,
        size: int,
        left: BoundaryLike = None,
        right: BoundaryLike = None,
        *,
        periodic: bool = False,
        sublattice: str | None = None,
    ) -> None:
        if periodic and (left is not None or right is not None):
            raise InputError("a ring has no boundaries: leave out left and right, or periodic")
        if sublattice is not None and not periodic:
            raise InputError("the boundaries of an open chain fix its sublattice: leave it out")
        ends = None if periodic else (left, right)
        self._build(model, size, None, "hamiltonian", ends, sublattice, u=None, mu=None)
