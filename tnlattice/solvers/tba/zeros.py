"""The zeros of one level's eigenvalue, in the variable c = cosh πx.

The strip |Im x| < ½ is the half-plane Re c > 0. Most zeros are real, with c > 1. As N grows, others
cross the edge of the strip, meet on the real axis or pass through the origin. These *near* zeros
are followed on both sides of the edge, in variables that are smooth through every such event. Each
gives a factor F = (c − c₀)/(c + pole) to the eigenvalue, and G = F(i sinh πx) F(−i sinh πx) to
1 + y. Dividing G out leaves a logarithm with no singularity near the real axis.
"""

from typing import NamedTuple

import numpy as np

# Two thresholds for each change of variables, so that a zero does not go back and forth.
_SINGLE_BELOW, _REAL_ABOVE = 1.3, 1.6
_PAIR_WITHIN, _SPLIT_ABOVE = 1.0, 1.4
_SINGLES_PAIR_WITHIN, _SINGLES_SPLIT_ABOVE = 0.4, 1.05
FOLLOWED_WITHIN, _DROPPED_BEYOND = 0.3, 0.36  # of the edge


class Zeros(NamedTuple):
    real: np.ndarray  # ln c
    singles: np.ndarray  # c, for an imaginary or a small real x
    pairs: np.ndarray  # [pair, (b, γ)] for c = e^b (γ ± √(γ² − 1)), conjugate or real

    @staticmethod
    def only(real: np.ndarray) -> "Zeros":
        return Zeros(real, np.zeros(0), np.zeros((0, 2)))

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.real), len(self.singles), len(self.pairs)

    @property
    def has_near(self) -> bool:
        return bool(len(self.singles) or len(self.pairs))

    def flat(self) -> np.ndarray:
        return np.concatenate([self.real, self.singles, self.pairs.ravel()])

    def moved(self, change: np.ndarray) -> "Zeros":
        values, (real, singles, _) = self.flat() + change, self.shape
        return Zeros(
            values[:real], values[real : real + singles], values[real + singles :].reshape(-1, 2)
        )

    def _spreads(self) -> np.ndarray:
        return np.sqrt(self.pairs[:, 1] ** 2 - 1 + 0j)[:, None] * [1, -1]

    def near(self) -> np.ndarray:
        """c of the singles, then of each pair with the upper one first."""
        if not len(self.pairs):
            return self.singles + 0j
        pairs = np.exp(self.pairs[:, :1]) * (self.pairs[:, 1:] + self._spreads())
        return np.concatenate([self.singles + 0j, pairs.ravel()])

    def near_slopes(self) -> np.ndarray:
        """[near zero, variable of a single or pair]: the derivative of c."""
        near, first = self.near(), len(self.singles)
        slopes = np.eye(len(near), dtype=complex)
        for n, spreads in enumerate(self._spreads()):
            both = slice(first + 2 * n, first + 2 * n + 2)
            slopes[both, both] = np.stack([near[both], near[both] / spreads], axis=1)
        return slopes

    def poles(self) -> np.ndarray:
        """A choice that keeps each F of order one."""
        of_pairs = np.repeat(np.hypot(1, np.exp(self.pairs[:, 0])), 2)
        return np.concatenate([np.ones(len(self.singles)), of_pairs])

    def levels(self) -> np.ndarray:
        """ln |c| of every zero."""
        return np.concatenate([self.real, np.log(np.abs(self.near()) + 1e-300)])


def depth(c: complex) -> float:
    """How far a zero lies inside the edge of the strip."""
    return 0.5 - abs(np.arccosh(complex(c)).imag) / np.pi


def _as_pair(first: complex, second: complex) -> tuple[float, float]:
    size = np.sqrt((first * second).real)
    return np.log(size), (first + second).real / (2 * size)


def with_new(zeros: Zeros, c: complex) -> Zeros:
    """With one more near zero, and its conjugate."""
    if c.imag == 0:
        return zeros._replace(singles=np.append(zeros.singles, c.real))
    return zeros._replace(pairs=np.vstack([zeros.pairs, _as_pair(c, c.conjugate())]))


class _OnAxis(NamedTuple):
    """A zero whose c is real."""

    c: float
    integer: float | None  # if it has been an ordinary real zero


def _may_meet(lower: _OnAxis, upper: _OnAxis) -> bool:
    if lower.c * upper.c <= 0:
        return False
    distance = abs(np.log(upper.c / lower.c))
    if lower.integer is None or upper.integer is None:
        return distance < _SINGLES_PAIR_WITHIN
    return lower.integer == upper.integer and distance < _PAIR_WITHIN


def regrouped(zeros: Zeros, integers: np.ndarray) -> Zeros:
    """The same zeros, each in the variables that suit it now, less those that have gone far out."""
    on_axis = [_OnAxis(*x) for x in zip(np.exp(zeros.real), integers, strict=True)]
    on_axis += [_OnAxis(c, None) for c in zeros.singles]
    pairs, members = [], zeros.near()[len(zeros.singles) :].reshape(-1, 2)
    for pair, both in zip(zeros.pairs, members, strict=True):
        is_far = both.real.min() > _REAL_ABOVE
        if abs(pair[1]) > (_SPLIT_ABOVE if is_far else _SINGLES_SPLIT_ABOVE):
            on_axis += [_OnAxis(c, None) for c in both.real]
        elif depth(both[0]) > -_DROPPED_BEYOND:
            pairs.append(tuple(pair))
    real, singles = [], []
    on_axis.sort(key=lambda zero: zero.c)
    while on_axis:
        zero = on_axis.pop(0)
        if depth(zero.c) <= -_DROPPED_BEYOND:
            continue
        if on_axis and _may_meet(zero, on_axis[0]):
            pairs.append(_as_pair(zero.c, on_axis.pop(0).c))
        elif zero.c > (_REAL_ABOVE if zero.integer is None else _SINGLE_BELOW):
            real.append(np.log(zero.c))
        else:
            singles.append(zero.c)
    return Zeros(np.array(real), np.array(singles), np.reshape(pairs, (-1, 2)))
