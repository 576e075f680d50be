"""Dense tensors for the identities: our weights or a user's, glued at named corners."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import opt_einsum
from numpy.typing import ArrayLike

from tnlattice._arrays import Angle
from tnlattice._errors import InputError, TooLargeError
from tnlattice.lattice.angles import checked_angle
from tnlattice.lattice.boundaries import BoundaryLike
from tnlattice.lattice.faces import upper_argument
from tnlattice.lattice.fusion import edges, reversal_signs
from tnlattice.lattice.rsos import RSOS, model_of
from tnlattice.lattice.strips import walks

FaceFunction = Callable[[Angle, int, int], ArrayLike]
AnyBoundary = BoundaryLike | Callable[[Angle], ArrayLike]
_MOST_ENTRIES = 10**8


def _require_room(entries: float) -> None:
    if entries > _MOST_ENTRIES:
        raise TooLargeError(
            f"this check needs tensors of {16 * entries / 1e9:.3g} GB: use a smaller graph, level "
            "or size"
        )


def mismatch(first: np.ndarray, second: np.ndarray) -> float:
    scale = max(np.abs(first).max(), np.abs(second).max())
    if not 0 < scale < np.inf:
        raise InputError(
            "both sides vanish or overflow, which would prove nothing: change u, v or the weights"
        )
    return float(np.abs(first - second).max() / scale)


def contract(outer: str, *parts: tuple[str, np.ndarray]) -> np.ndarray:
    """Glue faces (four corners) and boundaries (bottom, middle, top), and sum the inner corners.

    An edge is known by its two corners and a dangling variable by its height. Edges that occur
    once stay open.
    """
    terms = []
    for corners, _ in parts:
        sides = ["".join(sorted(pair)) for pair in pairwise(corners + corners[0])]
        if len(corners) == 4:
            terms.append([*corners, *sides])
        else:
            bottom, middle, top = list(corners)
            terms.append([bottom, f"{bottom}'", middle, top, f"{top}'", *sides[:2]])
    names = [name for term in terms for name in term]
    kept = [*outer, *sorted(name for name in names if len(name) == 2 and names.count(name) == 1)]
    operands = [x for (_, tensor), term in zip(parts, terms, strict=True) for x in (tensor, term)]
    path, info = opt_einsum.contract_path(*operands, kept)
    _require_room(float(info.largest_intermediate))
    # Shared corners make these batched products, which NumPy hands to BLAS and opt_einsum does not.
    return np.einsum(info.eq, *(tensor for _, tensor in parts), optimize=["einsum_path", *path])


def used_ends(boundary: np.ndarray) -> np.ndarray:
    """[height, dangling variable]: where a boundary weight has an entry, at its bottom or top."""
    present = boundary != 0
    return present.any(axis=(2, 3, 4, 5, 6)) | present.any(axis=(0, 1, 2, 5, 6))


class Weights:
    """Tensors with an axis for every edge, in a gauge where edges have no direction."""

    def __init__(self, model: RSOS, face: FaceFunction | None, mu: Angle | None = None) -> None:
        self.model, self.graph = model, model_of(model).graph
        self.mu = model.fusion * model.lam if mu is None else checked_angle("mu", mu)
        self._face = face or model.face

    def upper(self, u: Angle, row: int) -> Angle:
        return upper_argument(self.graph, row, u, self.mu)

    def _root(self, level: int) -> np.ndarray:
        """A square root of each edge's sign under reversal; 1 where there is no edge."""
        return np.where(reversal_signs(self.graph, level) < 0, 1j, 1)

    def _checked(self, what: str, tensor: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        padded = tensor.shape + (1,) * (len(shape) - tensor.ndim)
        if padded != shape or tensor.dtype.kind not in "iufc":
            raise InputError(
                f"the {what} has shape {tensor.shape}: lay it out like model.{what}(...)"
            )
        if not np.isfinite(tensor).all():
            raise InputError(f"the {what} weights are not finite here: change the arguments")
        return tensor.reshape(shape)

    def face(self, u: Angle, column: int, row: int) -> np.ndarray:
        across, up = self._root(column), self._root(row)
        shape = (self.graph.nodes,) * 4 + (across.shape[2], up.shape[2]) * 2
        _require_room(np.prod(shape, dtype=float))
        weights = self._checked("face", np.asarray(self._face(u, column, row)), shape)
        return np.einsum(
            "abcdwxyz,abw,bcx,cdy,daz->abcdwxyz", weights, across, up.conj(), across.conj(), up
        )

    def boundary(self, boundary: AnyBoundary, u: Angle, side: str, row: int) -> np.ndarray:
        if callable(boundary):
            weights = np.asarray(boundary(u))
        else:
            weights = np.asarray(self.model.boundary(boundary, u, side=side, mu=self.mu, row=row))
        weights = weights[:, None, :, :, None] if weights.ndim == 3 else weights
        root = self._root(row) if side == "right" else self._root(row).conj()
        nodes, dangling = self.graph.nodes, (*weights.shape, 1, 1)[1]
        shape = (nodes, dangling, nodes, nodes, dangling) + (root.shape[2],) * 2
        return np.einsum(
            "aicbjxy,acx,cby->aicbjxy", self._checked("boundary", weights, shape), root, root
        )

    def glued(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """One face after another, as a map of the paths d → a → b."""
        return contract("abcd", ("abed", first), ("ebcd", second))

    def identity(self, q: int, r: int) -> np.ndarray:
        """The identity, laid out like `glued`."""
        across, up = (edges(self.graph, level).lookup >= 0 for level in (q, r))
        eyes = [np.eye(n) for n in (self.graph.nodes, across.shape[2], up.shape[2])]
        return np.einsum("abw,adx,ac,wy,xz->abcdwxyz", across, up, *eyes)

    def double_rows(
        self, left: AnyBoundary, right: AnyBoundary, size: int, points: Sequence[tuple[Angle, int]]
    ) -> list[np.ndarray]:
        """The dense D at each (u, row level), on the states that any of them touches."""
        p = self.model.fusion
        ends = [
            (self.boundary(left, u, "left", q), self.boundary(right, u, "right", q))
            for u, q in points
        ]
        used = [np.any([used_ends(x) for x in side], axis=0) for side in zip(*ends, strict=True)]
        growth = np.linalg.matrix_power(self.graph.edges(p).astype(float), min(size, 200))
        count = used[0].sum(axis=1) @ growth @ used[1].sum(axis=1)
        if not count:
            raise InputError(
                f"no path of size {size} joins the two boundaries: change the size or a label"
            )
        _require_room(
            min(count, 1e30) ** 2 * self.graph.nodes * max(x[0].shape[5] for x in ends) ** 2
        )
        anywhere = [np.ones(self.graph.nodes, bool)] * (size - 1)
        paths = walks(self.graph, [p] * size, [used[0].any(axis=1), *anywhere, used[1].any(axis=1)])
        bulk = edges(self.graph, p)
        first, last = bulk.source[paths[:, 0]], bulk.target[paths[:, -1]]
        path, alpha, beta = np.nonzero(used[0][first][:, :, None] & used[1][last][:, None])

        def at_end(tensor: np.ndarray, height: np.ndarray, dangling: np.ndarray) -> np.ndarray:
            return tensor[height, dangling, :, height[:, None], dangling[:, None]]

        matrices = []
        for (u, q), (start, stop) in zip(points, ends, strict=True):
            lower, upper = self.face(u, p, q), self.face(self.upper(u, q), p, q)
            carried = at_end(start, first[path], alpha)  # [top state, bottom state, middle, copies]
            for edge in paths[path].T:
                a, b, copy = bulk.source[edge], bulk.target[edge], bulk.copy[edge]
                below, above = lower[a, b, :, :, copy], upper[:, :, b, a, :, :, copy]
                carried = opt_einsum.contract("tbcxy,bdcumx,tcdmvy->tbduv", carried, below, above)
            matrices.append(np.einsum("tbcxy,tbcxy->tb", carried, at_end(stop, last[path], beta)))
        return matrices


def telling_size(model: RSOS, left: BoundaryLike, right: BoundaryLike) -> int:
    """The first size from 3 on with enough paths that commuting matrices are no accident."""
    weights, step = Weights(model, None), model.adjacency().astype(float)
    start, stop = (
        used_ends(weights.boundary(end, 0.37 * model.lam, side, model.fusion)).sum(axis=1)
        for end, side in ((left, "left"), (right, "right"))
    )
    sizes = range(3, 2 * len(step) + 3)
    return next((n for n in sizes if start @ np.linalg.matrix_power(step, n) @ stop >= 4), 3)
