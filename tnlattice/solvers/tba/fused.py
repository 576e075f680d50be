"""The eigenvalues of known eigenvectors under rows of any level, at many arguments at once.

One component of D(u) ψ gives the eigenvalue, and costs far less than the whole vector. This works
on A graphs, where a path is its heights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.faces import edge_face, upper_argument
from tnlattice.lattice.fusion import edges
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import PlacedColumn
from tnlattice.lattice.strips import end_factor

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


class _Faces(NamedTuple):
    """[point, top edge, bottom edge] of one column."""

    upper: np.ndarray
    lower: np.ndarray


class FusedRows:
    """The double rows of every level on the given columns, between fixed paths' ends."""

    def __init__(self, model: Model, columns: Sequence[PlacedColumn], steps: np.ndarray) -> None:
        """`steps` holds the edges [path, column] of the basis."""
        self.model, self.columns, self.steps = model, columns, steps
        self._middle = len(columns) // 2
        self._left, self._left_leaves = _tree(steps[:, : self._middle])
        self._right, self._right_leaves = _tree(steps[:, self._middle :][:, ::-1])

    def log_scale(self, level: int, u: np.ndarray) -> np.ndarray:
        """The logarithm of the factor that `images` leaves out."""
        return 2 * np.abs(u.imag) * sum(min(column.level, level) for column in self.columns)

    def _faces(self, column: PlacedColumn, level: int, u: np.ndarray) -> _Faces:
        graph, u = self.model.graph, u[:, None, None]
        scale = np.exp(-np.abs(u.imag) * min(column.level, level))
        arguments = upper_argument(graph, level, u, self.model.default_mu), u
        faces = [edge_face(graph, column.level, level, x - column.xi, np) for x in arguments]
        return _Faces(*(np.asarray(face)[:, 0, 0] * scale for face in faces))

    def _half(
        self, faces: dict[PlacedColumn, _Faces], level: int, top: np.ndarray, from_left: bool
    ) -> np.ndarray:
        """[point, beginning of the bottom path, middle height], contracted from one end."""
        graph, count = self.model.graph, len(self.columns)
        places = range(self._middle) if from_left else range(count - 1, self._middle - 1, -1)
        outer = edges(graph, self.columns[0 if from_left else -1].level)
        end = outer.source[top[0]] if from_left else outer.target[top[-1]]
        heights = np.flatnonzero(graph.edges(level)[end])
        points = len(faces[self.columns[0]].upper)
        held = np.tile(end_factor(graph, level, end + 1)[heights, 0], (points, 1, 1)).astype(
            complex
        )
        for place, branching in zip(places, self._left if from_left else self._right, strict=True):
            table, (upper, lower) = (
                edges(graph, self.columns[place].level),
                faces[self.columns[place]],
            )
            ahead = table.target if from_left else table.source
            onward = np.flatnonzero(graph.edges(level)[ahead[top[place]]])
            lookup = table.lookup[..., 0] if from_left else table.lookup[..., 0].T
            middle = lookup[np.ix_(heights, onward)]
            above = upper[:, top[place], middle] * (middle >= 0)
            grown = np.empty((points, len(branching.edges), len(onward)), complex)
            for edge in np.unique(branching.edges):
                members = np.flatnonzero(branching.edges == edge)
                site = above * lower[:, middle, edge]
                grown[:, members] = held[:, branching.parents[members]] @ site
            held, heights = grown, onward
        return held

    def images(
        self, level: int, u: np.ndarray, vectors: Sequence[np.ndarray], paths: Sequence[int]
    ) -> list[np.ndarray]:
        """For each path and its vectors: that component of D ψ, as [vector, point]."""
        faces = {column: self._faces(column, level, u) for column in set(self.columns)}
        found = []
        for path, group in zip(paths, vectors, strict=True):
            left, right = (self._half(faces, level, self.steps[path], x) for x in (True, False))
            flat = np.ascontiguousarray(right.transpose(1, 0, 2)).reshape(right.shape[1], -1)
            left = left.transpose(1, 0, 2)
            matrix, values = np.zeros((len(left), len(flat))), []
            for vector in group:
                matrix[self._left_leaves, self._right_leaves] = vector
                joined = (matrix @ flat.view(float)).view(complex).reshape(left.shape)
                values.append(np.einsum("aub,aub->u", left, joined))
            found.append(np.array(values))
        return found

    def eigenvalues(self, level: int, u: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """[vector, point], without the factor of `log_scale`."""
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
        values = np.empty((len(vectors), len(u)), complex)
        images = self.images(level, u, [vectors[x] for x in groups], paths)
        for path, group, image in zip(paths, groups, images, strict=True):
            values[group] = image / vectors[group, path, None]
        return values
