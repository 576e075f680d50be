"""The static shape of a bond: how many states it keeps at each height."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.fusion import Edges, edges
from tnlattice.lattice.model import Model

_MULTIPLE = 4


class Slot(NamedTuple):
    """Where the states that arrive along one edge lie in an enlarged block."""

    edge: int
    source: int
    rows: slice


@dataclass(frozen=True)
class Cut:
    """A vertex of the bulk. A chain has one kind of them, or two at an odd fusion level."""

    model: Model
    bond: int
    is_odd: bool  # the sublattice of its heights
    least: int = 1  # states at each height

    @property
    def edges(self) -> Edges:
        return edges(self.model.graph, self.model.fusion)

    @cached_property
    def sizes(self) -> dict[int, int]:
        """By height, counted from 0. Paths reach a height in proportion to its Perron weight."""
        graph = self.model.graph
        heights = np.flatnonzero(graph.odd_nodes() == self.is_odd)
        shares = self.bond * graph.perron()[heights] / graph.perron()[heights].sum()
        sizes = _MULTIPLE * np.ceil(np.maximum(shares, self.least) / _MULTIPLE - 0.25).clip(1)
        return dict(
            zip(heights.tolist(), np.maximum(sizes, self.least).astype(int).tolist(), strict=True)
        )

    @cached_property
    def following(self) -> "Cut":
        return replace(self, is_odd=not self.is_odd) if self.model.fusion % 2 else self

    @cached_property
    def slots(self) -> dict[int, list[Slot]]:
        """The block that ends here with one more edge, by the height that this edge reaches."""
        found: dict[int, list[Slot]] = {height: [] for height in self.following.sizes}
        for height, slots in found.items():
            for edge in np.flatnonzero(self.edges.target == height).tolist():
                source, start = int(self.edges.source[edge]), slots[-1].rows.stop if slots else 0
                slots.append(Slot(edge, source, slice(start, start + self.sizes[source])))
        return found

    @cached_property
    def enlarged(self) -> dict[int, int]:
        return {height: slots[-1].rows.stop for height, slots in self.slots.items()}

    @cached_property
    def rows_of(self) -> dict[int, slice]:
        """By edge."""
        return {slot.edge: slot.rows for slots in self.slots.values() for slot in slots}

    @property
    def entries(self) -> int:
        """Of one state, on the edge after this cut."""
        return sum(self.enlarged[x] * size for x, size in self.following.sizes.items())

    def after(self, steps: int) -> "Cut":
        return self.following if steps % 2 else self

    def places_in(self, wider: "Cut") -> dict[int, np.ndarray]:
        """Where the enlarged block's states lie in that of a wider cut."""
        return {
            height: np.concatenate(
                [wider.rows_of[x.edge].start + np.arange(self.sizes[x.source]) for x in slots]
            )
            for height, slots in self.slots.items()
        }
