"""The A, D and E graphs: adjacency, fusion and modular invariants."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np

from tnlattice._errors import InputError, whole_number

MOST_NODES = 40

# Blocks of exponents of the invariants that are sums of squares (Cappelli, Itzykson and Zuber).
_E_BLOCKS: dict[int, list[tuple[int, ...]]] = {
    6: [(1, 7), (4, 8), (5, 11)],
    7: [(1, 17), (5, 13), (7, 11), (9,)],
    8: [(1, 11, 19, 29), (7, 13, 17, 23)],
}


def crossing(coxeter: int) -> float:
    """λ = π/g, in which all angles are measured."""
    return np.pi / coxeter


@dataclass(frozen=True)
class Graph:
    """A Dynkin diagram. Node n of the documentation is index n − 1 of every array."""

    family: str
    nodes: int

    @staticmethod
    def named(name: str) -> "Graph":
        match = re.fullmatch(r"([ADE])_?([0-9]{1,4})", str(name).strip().upper())
        ranges = {"A": (2, MOST_NODES), "D": (4, MOST_NODES), "E": (6, 8)}
        if not match or not ranges[match[1]][0] <= int(match[2]) <= ranges[match[1]][1]:
            raise InputError(
                f"unknown graph {name!r}: use A3 to A{MOST_NODES}, D4 to D{MOST_NODES}, E6, E7 or "
                "E8"
            )
        return Graph(match[1], int(match[2]))

    def __str__(self) -> str:
        return f"{self.family}{self.nodes}"

    @property
    def coxeter(self) -> int:
        if self.family == "E":
            return {6: 12, 7: 18, 8: 30}[self.nodes]
        return self.nodes + 1 if self.family == "A" else 2 * self.nodes - 2

    @property
    def lam(self) -> float:
        return crossing(self.coxeter)

    @cache  # noqa: B019 - graphs are few and small
    def edges(self, level: int) -> np.ndarray:
        """F^{level + 1}: how many edges of this fusion level join each pair of nodes."""
        if level == 0:
            counts = np.eye(self.nodes, dtype=np.int64)
        elif level == 1:
            counts = np.eye(self.nodes, k=1, dtype=np.int64)
            counts[-2, -1] = 0
            counts[self.nodes - 2 - "ADE".index(self.family), -1] = 1
            counts = counts + counts.T
        else:
            counts = self.edges(1) @ self.edges(level - 1) - self.edges(level - 2)
        counts.setflags(write=False)
        return counts

    @cache  # noqa: B019
    def perron(self) -> np.ndarray:
        vector = np.abs(np.linalg.eigh(self.edges(1))[1][:, -1])
        vector.setflags(write=False)
        return vector

    def odd_nodes(self) -> np.ndarray:
        """Which nodes lie on the sublattice of node 1."""
        return np.any([self.edges(level)[0] for level in range(0, self.coxeter - 1, 2)], axis=0)

    def modular_invariant(self) -> np.ndarray:
        """How often χ_s χ̄_s' occurs in the graph's affine sl(2) torus partition function."""
        g = self.coxeter
        counts = np.zeros((g, g), dtype=np.int64)
        if self.family == "E":
            for block in _E_BLOCKS[self.nodes]:
                counts[np.ix_(block, block)] += 1
            if self.nodes == 7:
                counts[9, [3, 15]] = counts[[3, 15], 9] = 1
        for s in range(1, g):
            if self.family == "A":
                counts[s, s] = 1
            elif self.family == "D" and self.nodes % 2:
                counts[s, s if s % 2 else g - s] = 1
            elif self.family == "D" and s % 2:
                counts[s, s] += 1
                counts[s, g - s] += 1
        return counts[1:, 1:]


def fused_adjacency(graph: str, s: int) -> np.ndarray:
    """The fused adjacency matrix F^s of a graph: F^1 is the identity, F^2 the graph itself."""
    diagram = Graph.named(graph)
    return diagram.edges(whole_number("s", s, 1, diagram.coxeter - 1) - 1).copy()


def sl2_product(g: int, first: int, second: int) -> range:
    """The labels in the fusion of two affine sl(2) labels, each from 1 to g − 1."""
    return range(abs(first - second) + 1, min(first + second, 2 * g - first - second), 2)
