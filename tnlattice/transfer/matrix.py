"""A row as a matrix on flat vectors. The public operators wrap it."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from tnlattice._arrays import Array, Namespace, is_traced, namespace, times_power_of_two
from tnlattice._errors import InputError
from tnlattice._matrices import Weights
from tnlattice.lattice.rows import Row
from tnlattice.machine.compiling import compiled
from tnlattice.machine.devices import current_device, require_double_precision
from tnlattice.machine.memory import clear_memory_errors, keep_freed_pages
from tnlattice.machine.rates import rates
from tnlattice.machine.threads import one_blas_thread
from tnlattice.transfer.memory import require_memory
from tnlattice.transfer.sectors import Contraction, Sector, dimension, for_device, sectors_of


def _applied(
    sectors: tuple[Sector, ...],
    xp: Namespace,
    weights: list[Weights],
    vectors: Array,
) -> Array:
    parts = xp.split(vectors, np.cumsum([sector.dim for sector in sectors])[:-1])
    images = [
        times_power_of_two(sector.apply(held.arrays, part, xp), held.exponent, xp)
        for sector, held, part in zip(sectors, weights, parts, strict=True)
    ]
    return xp.concatenate(images) if len(images) > 1 else images[0]


_compiled_applied = compiled(2, outermost=True)(_applied)


def as_vectors(given: ArrayLike) -> Array:
    """In double precision and the machine's byte order: JAX would read other bytes as they lie."""
    vectors = given if isinstance(given, jax.Array) else np.asarray(given)
    if not (jnp.issubdtype(vectors.dtype, jnp.number) or vectors.dtype == bool):
        raise InputError(f"the operator acts on numbers, not on an array of {vectors.dtype}")
    dtype = np.dtype(complex if vectors.dtype.kind == "c" else float)
    return vectors if vectors.dtype == dtype else vectors.astype(dtype)


class Matrix:
    """It builds its weights when it is first applied, and keeps them."""

    def __init__(self, row: Row, contraction: Contraction = "blocked") -> None:
        self.row, self.contraction = row, contraction
        self._weights: dict[tuple[tuple[Sector, ...], bool], list[Weights]] = {}

    @property
    def sectors(self) -> tuple[Sector, ...]:
        return sectors_of(self.row.layout, self.contraction)

    @property
    def dim(self) -> int:
        return dimension(self.row.layout)

    def require_room_for(self, columns: int | None) -> None:
        """To apply the matrix to so many vectors; None stands for a whole basis."""

        def entries(row: Row) -> float:
            spaces = [x.workspace() for x in for_device(sectors_of(row.layout, self.contraction))]
            dim = float(dimension(row.layout))
            each = 3 * dim + sum(space.per_vector for space in spaces)
            return (columns or dim) * each + sum(space.weights for space in spaces)

        require_memory(self.row, entries)

    def _known_weights(self, sectors: tuple[Sector, ...], transposed: bool) -> list[Weights]:
        self.require_room_for(1)
        with np.errstate(all="ignore"):
            weights = [x.prepare(self.row.angles.flat(), np, transposed) for x in sectors]
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(weights)):
            raise InputError("the weights have a pole or overflow here: change u, μ or ξ")
        if max(held.exponent for held in weights) > np.finfo(float).maxexp:
            raise InputError(
                "the operator's entries overflow here: tn.spectrum still gives its energies"
            )
        return jax.device_put(weights)

    def _weights_of(self, sectors: tuple[Sector, ...], transposed: bool) -> list[Weights]:
        if (sectors, transposed) in self._weights:
            return self._weights[sectors, transposed]
        parameters = self.row.angles.flat()
        if is_traced(*parameters):
            return [x.prepare(parameters, namespace(*parameters), transposed) for x in sectors]
        placed = self._known_weights(sectors, transposed)
        if not is_traced(*jax.tree.leaves(placed)):
            self._weights[sectors, transposed] = placed
        return placed

    def times(self, given: ArrayLike, transposed: bool = False) -> jax.Array:
        require_double_precision()
        current_device()  # names a back end that cannot start
        vectors = as_vectors(given)
        if vectors.ndim not in (1, 2) or vectors.shape[0] != self.dim:
            raise InputError(
                f"the operator acts on vectors of length {self.dim}, not {vectors.shape}"
            )
        if vectors.ndim == 2:
            self.require_room_for(vectors.shape[1])
        sectors = for_device(self.sectors)
        weights = self._weights_of(sectors, transposed)
        with clear_memory_errors():
            if is_traced(vectors, *jax.tree.leaves(weights)) or rates().is_card:
                # Inside someone's jit this makes a tracer even of known vectors.
                placed = jax.device_put(vectors)
                return jnp.asarray(_compiled_applied(sectors, jnp, weights, placed))
            # On a CPU, XLA maps its work space anew for each call, and shares it out less well.
            keep_freed_pages()
            with np.errstate(all="ignore"), one_blas_thread():
                arrays = jax.tree.map(np.asarray, (weights, vectors))
                return jax.device_put(_applied(sectors, np, *arrays))

    def paths(self) -> dict[str, np.ndarray]:
        require_memory(self.row, lambda row: 4.0 * dimension(row.layout) * (row.size + 4))
        return {
            name: x.heights() for name, x in zip(self.row.layout.blocks, self.sectors, strict=True)
        }
