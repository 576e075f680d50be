"""Solutions of inversion relations as tables, in NumPy or in JAX, and their derivatives."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import is_traced
from tnlattice._duals import Numbers, analytic
from tnlattice.lattice.inversion import Factor, log_root, log_sine
from tnlattice.solvers.tba.arrays import namespace


class Jet(NamedTuple):
    """Numbers with their derivatives in the row's angles, in the order of `Angles.flat`."""

    value: Numbers  # […]
    first: Numbers  # […, angle]
    second: Numbers  # […, angle, angle]

    def plus(self, other: "Jet", times: float = 1) -> "Jet":
        return Jet(*(x + times * y for x, y in zip(self, other, strict=True)))


@lru_cache(maxsize=1024)
def _kept(g: int, z: bytes, is_root: bool, order: int, digits: float) -> Numbers:
    """Most factors stay while one θ moves."""
    points = np.frombuffer(z, complex)
    return log_root(g, points, order, digits) if is_root else log_sine(g, points, order)


def _logarithms(g: int, is_root: Numbers, digits: float, z: Numbers, order: int) -> Numbers:
    if is_traced(z):
        return namespace(z).where(is_root[:, None], log_root(g, z, order), log_sine(g, z, order))
    rows = [_kept(g, x.tobytes(), y, order, digits) for x, y in zip(z + 0j, is_root, strict=True)]
    return np.reshape(rows, z.shape)


class Factors(NamedTuple):
    """A product of `Factor`s, whose arguments are linear in some variables."""

    z: Numbers
    powers: Numbers
    is_root: Numbers
    slopes: Numbers  # [factor, variable]

    @staticmethod
    def of(factors: Sequence[tuple[Factor, np.ndarray]], variables: int) -> "Factors":
        """Each comes with the slopes of its argument."""
        own = [x for x, _ in factors]
        slopes = np.reshape([x for _, x in factors], (len(factors), variables))
        z, powers = np.array([x.z for x in own], complex), np.array([x.power for x in own], float)
        return Factors(z, powers, np.array([x.is_root for x in own], bool), slopes)

    def logs(
        self, g: int, change: Numbers, v: Numbers, order: int = 0, digits: float = 16
    ) -> Numbers:
        """[factor, point]: the logarithm of each without its power, or its derivative in v."""
        z = (self.z + self.slopes @ change)[:, None] + v
        return analytic(partial(_logarithms, g, self.is_root, digits), z, order)

    def jet(self, g: int, change: Numbers, in_v: int, order: int) -> Jet:
        """Of the logarithm, or of its derivative of the order `in_v`, at v = 0."""
        logs = [
            self.powers * (self.logs(g, change, np.zeros(1), in_v + n)[:, 0] if n <= order else 0j)
            for n in range(3)
        ]
        return Jet(logs[0].sum(), logs[1] @ self.slopes, self.slopes.T * logs[2] @ self.slopes)
