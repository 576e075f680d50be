"""The eigenvalues T_q of known eigenvectors under rows of any level, at many points at once.

One component of T ψ gives the eigenvalue, and costs far less than the whole vector.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnlattice.graphs import Graph
from tnlattice.lattice.faces import braid_face, loop_face, reduced_face
from tnlattice.lattice.fusion import edges
from tnlattice.lattice.inversion import braid_phase
from tnlattice.lattice.strips import end_factor

Placed = tuple[int, complex]  # a column's level and θ
_CHUNK_ENTRIES = 2**18  # of the amplitudes that are held at once
# A component serves for the vectors in which it has at least this share of their largest.
_LEAST_SHARE = 1e-3


class _Branching(NamedTuple):
    """The distinct beginnings of the paths, one step longer than the last."""

    parents: np.ndarray
    edges: np.ndarray


def _tree(steps: np.ndarray) -> tuple[list[_Branching], np.ndarray]:
    """From edges [path, step]: the tree of beginnings, and each path's leaf."""
    leaves, tree, base = np.zeros(len(steps), dtype=np.int64), [], steps.max(initial=0) + 1
    for step in steps.T:
        codes, leaves = np.unique(leaves * base + step, return_inverse=True)
        tree.append(_Branching(*np.divmod(codes, base)))
    return tree, leaves


class _Row(NamedTuple):
    """The faces [point, left copy, right copy, top edge, bottom edge] of each column in turn."""

    faces: list[np.ndarray]
    log_factor: np.ndarray  # which they leave out


def _row(graph: Graph, columns: Sequence[Placed], q: int, v: np.ndarray) -> _Row:
    """In the normalisation of the T-system."""
    faces = {(k, theta): reduced_face(graph, k, q, 0.5 - theta + v) for k, theta in set(columns)}
    logs = [np.log(braid_phase(x[0], q)) + np.log(2) * faces[x].exponent for x in columns]
    return _Row([np.asarray(faces[x].mantissa) for x in columns], np.sum(logs, axis=0))


class FusedRows(ABC):
    """The rows of every level on the given columns. `steps` holds the edges of the basis."""

    def __init__(self, graph: Graph, columns: Sequence[Placed], steps: np.ndarray) -> None:
        self.graph, self.columns, self.steps = graph, columns, steps
        count = steps.shape[1]
        self._places = range(count // 2), range(count - 1, count // 2 - 1, -1)
        self._trees, self._leaves = zip(*(_tree(steps[:, x]) for x in self._places), strict=True)

    @abstractmethod
    def row(self, q: int, v: np.ndarray) -> _Row: ...

    @abstractmethod
    def _half(self, row: _Row, q: int, top: np.ndarray, end: int) -> np.ndarray:
        """[point, beginning of the bottom path, bond], from the left end 0 or the right end 1."""

    def images(
        self, row: _Row, q: int, vectors: Sequence[np.ndarray], paths: Sequence[int]
    ) -> list[np.ndarray]:
        """For each path and its vectors, that component of T ψ as [vector, point]."""
        found = []
        for path, group in zip(paths, vectors, strict=True):
            halves = [self._half(row, q, self.steps[path], end) for end in (0, 1)]
            left, right = (np.ascontiguousarray(x.swapaxes(0, 1)) for x in halves)
            in_left, in_right = [
                np.any(x, axis=2).any(axis=1).take(y)
                for x, y in zip((left, right), self._leaves, strict=True)
            ]
            reached, image = np.flatnonzero(in_left & in_right), 0 * group[:, :1]
            for own in np.array_split(reached, len(reached) * left[0].size // _CHUNK_ENTRIES + 1):
                ends = left[self._leaves[0][own]], right[self._leaves[1][own]]
                image = image + group[:, own] @ np.einsum("dpb,dpb->dp", *ends)
            found.append(image)
        return found

    def eigenvalues(self, row: _Row, q: int, vectors: np.ndarray) -> np.ndarray:
        """[vector, point], without the row's `log_factor`."""
        shares = np.abs(vectors) / np.abs(vectors).max(axis=1, keepdims=True)
        left_over, paths, groups = np.arange(len(vectors)), [], []
        while len(left_over):
            merit = np.log(np.maximum(shares[left_over], _LEAST_SHARE / 10)).sum(axis=0)
            paths.append(
                int(np.where(shares[left_over[0]] >= _LEAST_SHARE, merit, -np.inf).argmax())
            )
            served = shares[left_over, paths[-1]] >= _LEAST_SHARE
            groups.append(left_over[served])
            left_over = left_over[~served]
        values = np.empty((len(vectors), len(row.log_factor)), complex)
        images = self.images(row, q, [vectors[x] for x in groups], paths)
        for path, group, image in zip(paths, groups, images, strict=True):
            values[group] = image / vectors[group, path, None]
        return values


class DoubleRows(FusedRows):
    """On an A graph, where a path is its heights."""

    def row(self, q: int, v: np.ndarray) -> _Row:
        """The upper row, and then the lower."""
        upper, lower = (_row(self.graph, self.columns, q, x) for x in (-v, v))
        faces = [x[:, 0, 0] for x in upper.faces + lower.faces]
        return _Row(faces, upper.log_factor + lower.log_factor)

    def _half(self, row: _Row, q: int, top: np.ndarray, end: int) -> np.ndarray:
        graph, outer = self.graph, edges(self.graph, self.columns[-end][0])
        height = outer.target[top[-1]] if end else outer.source[top[0]]
        heights, points = np.flatnonzero(graph.edges(q)[height]), len(row.log_factor)
        held = np.tile(end_factor(graph, q, height + 1)[heights, 0] + 0j, (points, 1, 1))
        for place, branching in zip(self._places[end], self._trees[end], strict=True):
            table = edges(graph, self.columns[place][0])
            upper, lower = row.faces[place :: len(top)]
            onward = np.flatnonzero(
                graph.edges(q)[(table.source if end else table.target)[top[place]]]
            )
            lookup = table.lookup[..., 0].T if end else table.lookup[..., 0]
            middle = lookup[np.ix_(heights, onward)]
            above = upper[:, top[place], middle] * (middle >= 0)
            grown = np.empty((points, len(branching.edges), len(onward)), complex)
            for edge in np.unique(branching.edges):
                members = np.flatnonzero(branching.edges == edge)
                grown[:, members] = held[:, branching.parents[members]] @ (
                    above * lower[:, middle, edge]
                )
            held, heights = grown, onward
        return held


class RingRows(FusedRows):
    """On any graph. The last column may be a braid, which has no θ."""

    def __init__(
        self, graph: Graph, columns: Sequence[Placed], braid: int, steps: np.ndarray
    ) -> None:
        super().__init__(graph, columns, steps)
        self._braid = braid

    def _closed(self, row: _Row, q: int) -> _Row:
        braid = braid_face(self.graph, self._braid, q, -1)[None]
        return row._replace(faces=row.faces + [braid] * (self._braid > 0))

    def row(self, q: int, v: np.ndarray) -> _Row:
        return self._closed(_row(self.graph, self.columns, q, v), q)

    def charges(self, vectors: np.ndarray) -> np.ndarray:
        """[vector, 2], from the loops of level 1 at x = −∞ and +∞."""
        loops = {
            k: np.stack([loop_face(self.graph, k, side) for side in (-1, 1)])
            for k, _ in self.columns
        }
        row = self._closed(_Row([loops[k] for k, _ in self.columns], np.zeros(2)), 1)
        cosines = self.eigenvalues(row, 1, vectors).real / 2
        return np.rint(np.arccos(cosines.clip(-1, 1)) * self.graph.coxeter / np.pi).astype(int)

    def _half(self, row: _Row, q: int, top: np.ndarray, end: int) -> np.ndarray:
        """The bond is the copies of the first and of the middle vertical edge."""
        held = np.eye(row.faces[0].shape[1])[None, None]
        for place, branching in zip(self._places[end], self._trees[end], strict=True):
            site = row.faces[place][:, :, :, top[place], branching.edges]
            rule = "pnab,pcbn->pnac" if end else "pnab,pbcn->pnac"
            held = np.einsum(rule, held[:, branching.parents], site)
        return held.reshape(*held.shape[:2], -1)
