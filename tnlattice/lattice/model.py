"""A critical fused RSOS model as the code sees it. Users see `RSOS`, which wraps it."""

from dataclasses import dataclass

from tnlattice._errors import whole_number
from tnlattice.cft import CosetTheory
from tnlattice.cft._model import ModelTheory
from tnlattice.graphs import Graph


@dataclass(frozen=True)
class Model:
    graph: Graph
    fusion: int

    @property
    def coxeter(self) -> int:
        return self.graph.coxeter

    @property
    def lam(self) -> float:
        return self.graph.lam

    @property
    def period(self) -> int:
        """The least irrelevant field that a boundary can carry has the weight 1 + 2/period."""
        return max(self.coxeter - self.fusion, self.fusion + 2)

    @property
    def edge_dimension(self) -> float:
        """The quantum dimension of an edge: the factor by which each face multiplies the paths."""
        psi = self.graph.perron()
        return float((self.graph.edges(self.fusion) @ psi)[0] / psi[0])

    @property
    def default_mu(self) -> float:
        return self.fusion * self.lam

    @property
    def coset(self) -> CosetTheory:
        return CosetTheory(self.coxeter, self.fusion)

    @property
    def theory(self) -> ModelTheory:
        return ModelTheory(self.graph, self.coset)

    def checked_level(self, name: str, level: int | None, least: int = 1) -> int:
        """A fusion level that the graph has; by default the model's own."""
        if level is None:
            return self.fusion
        return whole_number(f"{name} on {self.graph}", level, least, self.coxeter - 2)
