"""Rational functions of e^(λx) for each t_q, and the points at which the equations are imposed.

t_q is analytic for |Im x| ≤ 1. It varies on a scale of 1 near the sea's edge and near each column,
and slowly in between, so the poles recede from the strip away from those marks.
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.chain import Chain


class Geometry(NamedTuple):
    """All that a basis depends on."""

    g: int
    is_strip: bool
    edge: float
    centres: tuple[float, ...]
    bulk: float
    density: float
    distance: float

    @staticmethod
    def of(chain: Chain, resolution: tuning.Resolution) -> "Geometry":
        bulk, centres = abs((chain.anchor or chain).bulk.real), tuple(chain.centres)
        poles = resolution.density, resolution.distance
        return Geometry(chain.g, chain.is_strip, chain.edge, centres, bulk, *poles)


def _single_poles(geometry: Geometry, poles: np.ndarray, x: np.ndarray) -> np.ndarray:
    """A constant, and two functions for each pole and its conjugate: all real on the real axis."""
    rising = np.exp(np.pi / geometry.g * x)[..., None]

    def fractions(poles: np.ndarray) -> np.ndarray:
        own = 1 / (1 - rising * poles)
        return own + poles / (rising - poles) if geometry.is_strip else own

    above, below = fractions(poles), fractions(poles.conj())
    return np.concatenate([np.ones_like(rising), above + below, 1j * (above - below)], axis=-1)


class Basis:
    """For t_p, if `is_sea`, or for any other t_q."""

    def __init__(self, geometry: Geometry, is_sea: bool) -> None:
        self.geometry, self.is_sea = geometry, is_sea
        g, edge = geometry.g, geometry.edge
        marks = [(edge + x, d) for x, d in (tuning.SEA_MARKS if is_sea else tuning.PLAIN_MARKS)]
        # On a ring nothing happens at the centre, once B^N is negligible there.
        calm = 0 if geometry.is_strip else max(edge - tuning.CALM_DEPTH, 0)
        marks += [(-x, d) for x, d in marks]
        marks += [(0, tuning.CENTRE_DISTANCE - geometry.bulk / 2 + calm)]
        self._marks = np.array(marks + [(x, tuning.COLUMN_DISTANCE) for x in geometry.centres])

        x = self._spaced(tuning.OVERSAMPLING * geometry.density, tuning.POINT_REACH * g)
        tail = x[-1] + g * np.array(tuning.TAIL_POINTS)
        x = np.concatenate([[] if geometry.is_strip else -tail[::-1], x, tail])
        self.contour = x + 1j * self._height(x)  # its upper half

        x = self._spaced(geometry.density, tuning.POLE_REACH * g)
        distance = self._distance(x)
        self._poles = np.exp(-np.pi / g * (x + 1j * (self._height(x) + 0.5 + distance)))
        sizes = np.concatenate([[1], *[np.pi / g * distance] * 2])
        on_rim = _single_poles(geometry, self._poles, self.rim) * sizes
        left, weights, right = np.linalg.svd(np.vstack([on_rim.real, on_rim.imag]), False)
        kept = weights > weights[0] * max(10 ** (-3 * geometry.density - 1), 1e-14)
        self._mixing = sizes[:, None] * right[kept].T / weights[kept]  # makes them orthonormal
        self._on_rim = left[:, kept]
        self._tables: dict[bytes, np.ndarray] = {}

    def _distance(self, x: np.ndarray) -> np.ndarray:
        places, distances = self._marks.T
        apart = np.abs(x[:, None] - places)
        nearest = (self.geometry.distance * distances + tuning.WIDENING * apart).min(axis=1)
        return np.minimum(nearest, tuning.FARTHEST_POLE * self.geometry.g - 1)

    def _spaced(self, density: float, reach: float) -> np.ndarray:
        """So many points in each stretch as long as the poles' distance there."""
        end = np.abs(self._marks[:, 0]).max() + reach
        x = np.linspace(0 if self.geometry.is_strip else -end, end, int(30 * end))
        rate = density / self._distance(x)
        counts = np.append(0, np.cumsum(rate[1:] + rate[:-1])) * (x[1] - x[0]) / 2
        number = math.ceil(counts[-1])
        if not self.geometry.is_strip:  # none at x = 0, where all terms of an equation may vanish
            number += number % 2
        return np.interp((np.arange(number) + 0.5) * counts[-1] / number, counts, x)

    def _height(self, x: np.ndarray) -> np.ndarray:
        if not self.is_sea:
            return np.full(len(x), 0.5)
        beyond = np.abs(x) - self.geometry.edge
        outside, deep = (1 + np.tanh(3 * np.array([beyond + 0.1, -beyond - 2]))) / 2
        return tuning.DIP + (0.5 - tuning.DIP) * outside + (tuning.DEEP_HEIGHT - tuning.DIP) * deep

    @cached_property
    def rim(self) -> np.ndarray:
        """The upper edge of the region in which the equations use the functions."""
        return self.contour + 0.5j

    def at(self, x: np.ndarray) -> np.ndarray:
        """[…, function]."""
        single = _single_poles(self.geometry, self._poles, x)
        return single.real @ self._mixing + 1j * (single.imag @ self._mixing)

    def table(self, x: np.ndarray) -> np.ndarray:
        """[function, point], kept for the next time."""
        if (table := self._tables.get(key := x.tobytes())) is None:
            if len(self._tables) > 32 * self.geometry.g:  # the zeros of f move with θ
                self._tables.clear()
            table = self._tables[key] = np.ascontiguousarray(self.at(x).T)
        return table

    def fitted(self, above: np.ndarray, below: np.ndarray | None) -> np.ndarray:
        """Coefficients, from values on the rim and on its mirror image, or None if conjugate."""
        if below is None:
            return np.concatenate([above.real, above.imag], axis=-1) @ self._on_rim
        return np.concatenate([(above + below) / 2, (above - below) / 2j], axis=-1) @ self._on_rim

    def moduli(self, coefficients: np.ndarray) -> np.ndarray:
        """About those of each function on the rim."""
        return (
            np.abs(coefficients @ self._on_rim.T)
            .reshape(len(coefficients), 2, len(self.rim))
            .max(axis=1)
        )


@lru_cache(maxsize=12)
def bases_for(geometry: Geometry) -> tuple[Basis, Basis]:
    """For the other levels, and for p."""
    return Basis(geometry, False), Basis(geometry, True)
