"""The admissible height paths of a row: how many there are, and which heights they visit."""

from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from tnlattice.graphs import Graph

Heights = tuple[bool, ...]


@dataclass(frozen=True)
class PathSpace:
    """Paths with one edge per level. `held` restricts vertices; a ring ends where it starts."""

    graph: Graph
    levels: tuple[int, ...]
    held: tuple[tuple[int, Heights], ...]
    ring: bool = False

    def _restriction(self, vertex: int) -> np.ndarray:
        masks = [mask for where, mask in self.held if where == vertex]
        return np.all([(True,) * self.graph.nodes, *masks], axis=0)

    @cached_property
    def dim(self) -> int:
        """The exact number of paths, in Python integers so that it cannot overflow."""
        counts = np.eye(self.graph.nodes, dtype=object)[self._restriction(0)]
        stops = sorted({0, len(self.levels), *(vertex for vertex, _ in self.held)})
        for start, stop in zip(stops, stops[1:], strict=False):  # noqa: RUF007
            for level, run in groupby(self.levels[start:stop]):
                step = self.graph.edges(level).astype(object)
                counts = counts @ np.linalg.matrix_power(step, len(list(run)))
            counts = counts * self._restriction(stop)
        return int(np.trace(counts[:, self._restriction(0)]) if self.ring else counts.sum())

    @cached_property
    def allowed(self) -> np.ndarray:
        """[vertex, height]: whether some path passes there."""
        reach = np.array([self._restriction(vertex) for vertex in range(len(self.levels) + 1)])
        for vertex, level in enumerate(self.levels):
            reach[vertex + 1] &= reach[vertex] @ self.graph.edges(level) > 0
        for vertex, level in reversed(list(enumerate(self.levels))):
            reach[vertex] &= self.graph.edges(level) @ reach[vertex + 1] > 0
        return reach

    @cached_property
    def _counted(self) -> dict[tuple[int, int], np.ndarray]:
        return {}

    def counts(self, start: int, stop: int) -> np.ndarray:
        """[height at start, height at stop]: the number of paths between, as floats."""
        if start == stop:
            return np.diag(self.allowed[start].astype(float))
        if (start, stop) not in self._counted:
            step = self.graph.edges(self.levels[stop - 1]) * self.allowed[stop]
            self._counted[start, stop] = self.counts(start, stop - 1) @ step
        return self._counted[start, stop]
