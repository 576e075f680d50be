"""The eigenvalues T_q of known eigenvectors under double rows of any level, at many points at once.

One component of D ψ gives the eigenvalue, and costs far less than the whole vector. This works on
A graphs, where a path is its heights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnlattice.graphs import Graph
from tnlattice.lattice.fusion import channels, edges, face_channels
from tnlattice.lattice.inversion import shifts
from tnlattice.lattice.strips import end_factor

Placed = tuple[int, complex]  # a column's level and θ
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
    """[point, top edge, bottom edge] of one column, and the logarithm of a factor left out."""

    upper: np.ndarray
    lower: np.ndarray
    log_factor: np.ndarray


def _faces(graph: Graph, column: Placed, q: int, v: np.ndarray) -> _Faces:
    """In the normalisation of the T-system: no sine is common to a face, and none is divided by."""
    (k, theta), g = column, graph.coxeter
    half = shifts(g, k, q)
    signs = np.where(2 * half > np.array(channels(graph, k, q))[:, None], 1, -1)
    faces, log_factor = [], 1j * np.pi * (k * q - min(k, q))
    for argument in (0.5 - theta - v, 0.5 - theta + v):
        damping = np.pi / g * np.abs(argument.imag)[:, None, None]
        sines = np.sin(np.pi / g * (half + signs * argument[:, None, None])) * np.exp(-damping)
        faces.append(np.tensordot(sines.prod(axis=2), face_channels(graph, k, q)[:, 0, 0], 1))
        log_factor = log_factor + len(half) * damping[:, 0, 0]
    return _Faces(faces[0], faces[1], np.asarray(log_factor))


class FusedRows:
    """The double rows of every level on the given columns. `steps` holds the edges of the basis."""

    def __init__(self, graph: Graph, columns: Sequence[Placed], steps: np.ndarray) -> None:
        self.graph, self.columns, self.steps = graph, columns, steps
        self._middle = len(columns) // 2
        self._left, self._left_leaves = _tree(steps[:, : self._middle])
        self._right, self._right_leaves = _tree(steps[:, self._middle :][:, ::-1])

    def _half(
        self, faces: dict[Placed, _Faces], q: int, top: np.ndarray, from_left: bool
    ) -> np.ndarray:
        """[point, beginning of the bottom path, middle height], contracted from one end."""
        graph, count = self.graph, len(self.columns)
        places = range(self._middle) if from_left else range(count - 1, self._middle - 1, -1)
        outer = edges(graph, self.columns[0 if from_left else -1][0])
        end = outer.source[top[0]] if from_left else outer.target[top[-1]]
        heights, points = np.flatnonzero(graph.edges(q)[end]), len(faces[self.columns[0]].upper)
        held = np.tile(end_factor(graph, q, end + 1)[heights, 0] + 0j, (points, 1, 1))
        for place, branching in zip(places, self._left if from_left else self._right, strict=True):
            table, own = edges(graph, self.columns[place][0]), faces[self.columns[place]]
            ahead = table.target if from_left else table.source
            onward = np.flatnonzero(graph.edges(q)[ahead[top[place]]])
            lookup = table.lookup[..., 0] if from_left else table.lookup[..., 0].T
            middle = lookup[np.ix_(heights, onward)]
            above = own.upper[:, top[place], middle] * (middle >= 0)
            grown = np.empty((points, len(branching.edges), len(onward)), complex)
            for edge in np.unique(branching.edges):
                members = np.flatnonzero(branching.edges == edge)
                site = above * own.lower[:, middle, edge]
                grown[:, members] = held[:, branching.parents[members]] @ site
            held, heights = grown, onward
        return held

    def images(
        self, q: int, v: np.ndarray, vectors: Sequence[np.ndarray], paths: Sequence[int]
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """For each path and its vectors, that component of D ψ as [vector, point].

        With them comes the logarithm of the factor that they leave out.
        """
        faces, found = {x: _faces(self.graph, x, q, v) for x in set(self.columns)}, []
        for path, group in zip(paths, vectors, strict=True):
            left, right = (
                np.ascontiguousarray(self._half(faces, q, self.steps[path], x).transpose(1, 0, 2))
                for x in (True, False)
            )
            flat, values = right.reshape(len(right), -1), []
            flat = flat if group.dtype.kind == "c" else flat.view(float)
            matrix = np.zeros((len(left), len(right)), group.dtype)
            for vector in group:
                matrix[self._left_leaves, self._right_leaves] = vector
                joined = (matrix @ flat).view(complex).reshape(left.shape)
                values.append(np.einsum("aub,aub->u", left, joined))
            found.append(np.array(values))
        return found, np.sum([faces[x].log_factor for x in self.columns], axis=0)

    def log_eigenvalues(self, q: int, v: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """[vector, point]."""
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
        values = np.empty((len(vectors), len(v)), complex)
        images, log_factor = self.images(q, v, [vectors[x] for x in groups], paths)
        for path, group, image in zip(paths, groups, images, strict=True):
            values[group] = image / vectors[group, path, None]
        return np.log(values) + log_factor
