"""The blocks of a row's direct sum: a strip between two summands, or a ring."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from tnlattice._arrays import Angle, Array
from tnlattice.lattice.angles import Angles
from tnlattice.lattice.model import Model
from tnlattice.lattice.summands import Column, Summand

Site = TypeVar("Site")


class PlacedColumn(NamedTuple):
    level: int
    xi: Angle


def _joined(model: Model, size: int) -> np.ndarray:
    """Which heights a bulk of this size joins. Past twice their number, only its parity counts."""
    size = min(size, 2 * model.graph.nodes + size % 2)
    return np.linalg.matrix_power(model.graph.edges(model.fusion) > 0, size)


@dataclass(frozen=True)
class Strip:
    """One block of a double row: the bulk between one summand of each boundary."""

    model: Model
    size: int
    left: Summand
    right: Summand
    left_xis: int  # how many parameters the left boundary has

    def has_paths(self) -> bool:
        left, right = (x.paths_to_bulk(self.model) for x in (self.left, self.right))
        return bool(left @ _joined(self.model, self.size) @ right)

    def columns(self, angles: Angles) -> tuple[list[PlacedColumn], list[PlacedColumn]]:
        """Those of the left and of the right boundary, each from the bulk outwards."""

        def placed(summand: Summand, xis: tuple[Array, ...]) -> list[PlacedColumn]:
            values = summand.inhomogeneities(self.model, xis, angles.mu)
            return [
                PlacedColumn(c.level, xi) for c, xi in zip(summand.columns, values, strict=True)
            ]

        return placed(self.left, angles.left), placed(self.right, angles.right)


@dataclass(frozen=True)
class Ring:
    """One block of a periodic row."""

    model: Model
    size: int
    heights: tuple[bool, ...]  # those that the first vertex may take
    seam: tuple[Column, ...] = ()  # after the bulk
    braid: int = 0  # the level of a last column, at θ = i∞

    @property
    def seam_levels(self) -> tuple[int, ...]:
        """With a column of level 0 where the ring would have only one: a plan needs two chunks."""
        levels = tuple(x.level for x in self.seam) + (self.braid,) * (self.braid > 0)
        return levels or (0,) * (self.size == 1)

    def has_paths(self) -> bool:
        joined = _joined(self.model, self.size)
        for level in self.seam_levels:
            joined = joined @ (self.model.graph.edges(level) > 0)
        return bool(np.diag(joined) @ np.array(self.heights))

    def columns(self, angles: Angles) -> list[PlacedColumn]:
        """Those of the seam that have a ξ."""
        xis = Summand(1, self.seam).inhomogeneities(self.model, angles.right, angles.mu)
        return [PlacedColumn(x.level, xi) for x, xi in zip(self.seam, xis, strict=True)]

    def along(
        self, angles: Angles, site: Callable[[int, Angle], Site], braid: Callable[[], Site]
    ) -> list[Site]:
        """One site for each column in turn, from its level and its ξ."""
        sites = [site(self.model.fusion, 0.0)] * self.size
        sites += [site(*column) for column in self.columns(angles)]
        sites += [braid()] if self.braid else []
        return sites if len(sites) > 1 else [*sites, site(0, 0.0)]
