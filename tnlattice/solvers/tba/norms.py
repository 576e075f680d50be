"""The known factors that keep each t_q of order one, and free of poles near its strip."""

from collections import Counter
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array
from tnlattice.lattice.inversion import root_offsets, shifts
from tnlattice.solvers.tba.chain import Chain, Levels
from tnlattice.solvers.tba.tuning import SMALLEST_SINE


class Sines(NamedTuple):
    """[level q, t, 1]: λt/2 and [t/2]² for one column, padded to one length."""

    angles: np.ndarray
    squares: np.ndarray
    present: np.ndarray

    def product(self, factors: Array) -> Array:
        return np.where(self.present, factors, 1).prod(axis=1)


@cache
def sines_of(g: int, k: int, levels: Levels) -> Sines:
    halves = [shifts(g, k, q) for q in levels]
    present = np.arange(max(map(len, halves))) < np.array([[len(x)] for x in halves])
    angles = np.zeros((*present.shape, 1))
    angles[present, 0] = np.pi / g * np.concatenate(halves)
    return Sines(angles, np.sin(angles) ** 2, present[:, :, None])


@lru_cache(maxsize=1024)
def _sizes_at_centre(g: int, k: int, levels: Levels, theta: float, least: float) -> np.ndarray:
    """|[t/2 + θ][t/2 − θ]|, where no sine counts as smaller than [least]."""
    angles, floor = sines_of(g, k, levels).angles, np.sin(np.pi / g * least) ** 4
    pair = [
        floor + (1 - floor) * np.sin(angles + side * np.pi / g * theta) ** 4 for side in (1, -1)
    ]
    return (pair[0] * pair[1]) ** 0.25


def damping(chain: Chain, centre: float, x: Array) -> Array:
    """Every sine of a column is taken times this, against overflow. It cancels throughout."""
    return np.exp(-chain.lam * np.abs(x.real - centre))


def log_damping(chain: Chain, q: int, x: np.ndarray) -> np.ndarray:
    """Of all that `norm` and T_q are taken times."""
    counts = [len(shifts(chain.g, column.level, q)) for column, _, _ in chain.placed]
    return -chain.lam * np.abs(x.real[..., None] - chain.centres) @ np.array(counts, float)


@lru_cache(maxsize=64)
def _near_zeros(chain: Chain) -> list[tuple[complex, float, int]]:
    """Each [z ± v] of f_p that vanishes for |Im x| < ½: as z, Im z at the anchor, and ±."""
    found = []
    for column, fixed in zip(chain.columns, (chain.anchor or chain).columns, strict=True):
        offsets = root_offsets(chain.g, column.level, chain.p, column.home).tolist()
        for side, offset in [(1, y) for y in offsets] + [(-1, chain.g - y) for y in offsets]:
            if not column.is_free and offset + side * fixed.theta.real < 0.5:
                z, height = offset + side * column.theta, side * fixed.theta.imag
                found += [(z, height, side * image) for image in chain.images]
    return found


def _poles(chain: Chain, x: Array) -> Array:
    """In the sea, a zero of a or f_p gives t_p a pole nearby. This moves it to |Im x| = 2."""
    lam, factor = chain.lam, np.ones_like(x)
    if chain.is_strip:
        square = np.sinh(lam * x) ** 2
        factor = (square + np.sin(2 * lam) ** 2) / (square + np.sin(lam) ** 2)
    for z, height, sign in _near_zeros(chain):
        v = 1j * sign * x
        factor = factor * np.sin(lam * (2 + 1j * height + v)) / np.sin(lam * (1.5 + z + v))
    return factor


def _size(chain: Chain, levels: Levels, x: Array, least: float) -> Array:
    """About that of T_q, if no sine counts as smaller than [least]."""
    size = np.ones((len(levels), len(x)))
    placed = Counter((y.level, y.theta.real, z) for y, _, z in (chain.anchor or chain).placed)
    for (level, theta, centre), count in placed.items():  # a real column stands with its image
        at_centre = _sizes_at_centre(chain.g, level, levels, theta, least)
        squares = np.sinh(chain.lam * (x - centre)) ** 2 + at_centre
        factors = squares ** (count // 2) * (np.sqrt(squares) if count % 2 else 1)
        factors = factors * damping(chain, centre, x) ** count
        size = size * sines_of(chain.g, level, levels).product(factors)
    return size


def norm(chain: Chain, levels: Levels, x: Array) -> Array:
    """It follows the size of T_q as far as it can with no singularity for |Im x| < 2."""
    size, is_sea = _size(chain, levels, x, 2), np.array(levels)[:, None] == chain.p
    return np.where(is_sea, size * _poles(chain, x), size) if is_sea.any() else size


def usual_size(chain: Chain, levels: Levels, x: np.ndarray) -> Array:
    """Of t_q on the strip at Re x. Many columns make it small."""
    return _size(chain, levels, x.real, SMALLEST_SINE) / _size(chain, levels, x.real, 2)
