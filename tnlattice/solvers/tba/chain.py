"""What the equations know of a row: its bulk, its size and its columns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

Levels = tuple[int, ...]  # of rows. A function of them and of points x gives [level, point]


class Column(NamedTuple):
    level: int
    theta: complex
    home: float  # the real θ at which its tower was seeded
    is_free: bool = False  # whether it was seeded far outside the sea, where it is a free spin
    side: int = 1  # the sign of Im θ there. On a strip each column stands on both


@dataclass(frozen=True)
class Chain:
    """All that the equations know of a row. Its size may be any positive number."""

    g: int
    p: int
    size: float
    parity: int  # of the lattice's size, which stays as `size` grows
    columns: tuple[Column, ...]
    bulk: complex = 0.0  # θ of the bulk's columns: (p − μ/λ)/2
    is_strip: bool = True
    twist: int = 1  # T_{g−2}, which on a ring is (−1)^(s̄+1)
    anchor: "Chain | None" = None  # a chain close by whose norm this one keeps, for derivatives

    @property
    def lam(self) -> float:
        return np.pi / self.g

    @property
    def nodes(self) -> range:
        return range(1, self.g - 2)

    @property
    def images(self) -> tuple[int, ...]:
        return (1, -1) if self.is_strip else (1,)

    @property
    def width(self) -> float:
        """Of the strip whose levels have the same spacing."""
        return self.size if self.is_strip else self.size / 2

    @cached_property
    def edge(self) -> float:
        """Where the sea ends: B^N is 1 far out, 1/e here, and nothing further in."""
        chain = self.anchor or self
        weight = abs(sum(np.exp(1j * np.pi * image * chain.bulk) for image in self.images))
        return float(np.log(2 * self.size * weight) / np.pi)

    @cached_property
    def centres(self) -> list[float]:
        """Where each column and image stands on the real axis of x."""
        columns = (self.anchor or self).columns
        return [-image * x.theta.imag for x in columns for image in self.images]

    @property
    def is_real(self) -> bool:
        """Whether the equations keep their form under complex conjugation."""
        if not self.is_strip:
            return not any(x.theta.real for x in self.columns)
        return not self.bulk.imag and all(
            x.theta.real % (self.g / 2) == 0 or not x.theta.imag for x in self.columns
        )

    @property
    def thetas(self) -> np.ndarray:
        """The bulk's, then each column's."""
        return np.array([self.bulk, *(x.theta for x in self.columns)], complex)

    def moved(self, bulk: complex, thetas: list[complex]) -> "Chain":
        columns = tuple(x._replace(theta=y) for x, y in zip(self.columns, thetas, strict=True))
        return replace(self, bulk=bulk, columns=columns)

    @cached_property
    def placed(self) -> list[tuple[Column, int, float]]:
        """Each column and image, with its sign and its centre."""
        pairs = [(x, image) for x in self.columns for image in self.images]
        return [(*pair, centre) for pair, centre in zip(pairs, self.centres, strict=True)]
