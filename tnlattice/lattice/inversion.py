"""The inversion relation E(v + ½) E(v − ½) = f(v), whose solution is the free energy.

Arguments are in units of λ, and [z] = sin λz. Each sine in f gives one factor S of E, where
S(z + ½) S(z − ½) = [z]. S(z) = S(g − z) has no zero or pole for −½ < Re z < g + ½.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Angle, Array, namespace
from tnlattice.graphs import crossing
from tnlattice.lattice.model import Model


def centre(model: Model, level: int, xi: Angle, mu: Angle) -> complex:
    """θ of a column. A double row is even in it, and has the period g."""
    return complex(xi / model.lam + (level - mu / model.lam) / 2)


def ring_centre(model: Model, level: int, xi: Angle) -> complex:
    """θ of a column in a single row, which has the factors of the mirror image alone."""
    return -centre(model, level, xi, model.default_mu)


@cache
def shifts(g: int, k: int, q: int) -> np.ndarray:
    """t/2, where a column of level k gives the row of level q the factors [t/2 ± (v + θ)] in f."""
    return np.arange(abs(k - q) + 2, min(k + q, 2 * g - 4 - k - q) + 1, 2) / 2


def common_shifts(g: int, k: int, q: int) -> np.ndarray:
    """The other t/2 up to (k + q)/2. Their sines divide the whole face, and are left out of f."""
    return np.arange(2 * g - 2 - k - q, k + q + 1, 2) / 2


def log_sine(g: int, z: Array, order: int = 0) -> Array:
    """ln [z], or its derivative of an order up to 3. It is analytic for 0 < Re z < g."""
    lam, xp = crossing(g), namespace(z)
    if not order:  # in real functions, which are several times as fast, and with no overflow
        x, y = lam * z.real, lam * xp.abs(z.imag)
        rise = xp.expm1(-2 * y)
        real, imaginary = xp.sin(x) * (2 + rise), xp.cos(x) * xp.where(z.imag < 0, rise, -rise)
        return y + xp.log((real**2 + imaginary**2) / 4) / 2 + 1j * xp.arctan2(imaginary, real)
    side = xp.where(z.imag < 0, -1j, 1j)
    small = xp.expm1(2 * side * lam * z)
    cotangent = side * (small + 2) / small
    curvature = -(1 + cotangent**2)
    return lam**order * (cotangent, curvature, -2 * cotangent * curvature)[order - 1]


def log_root(g: int, z: Array, order: int = 0, digits: float = 16) -> Array:
    """ln S(z), or its derivative, for Re z within 3/2 of the range from 0 to g."""
    xp, is_mirrored = namespace(z), z.real > g / 2
    z = xp.where(is_mirrored, g - z, z)
    # Near Re z = 0 the integrand is singular, so the relation itself takes two steps inwards.
    is_near = z.real < 1
    near = xp.where(is_near, z, 1)
    steps = (log_sine(g, near + 0.5, order) - log_sine(g, near + 1.5, order)) * is_near
    # The kernel has poles at ±i/2 and decays like e^(−π|y|), which sets the step and the range.
    decay = digits * np.log(10) + 2
    step = np.pi / decay
    y = step * np.arange(-(count := int((decay / np.pi) ** 2)), count + 1)
    inside = (z + 2 * is_near)[..., None] + 1j * y
    integral = log_sine(g, inside, order) @ (step / 2 / np.cosh(np.pi * y))
    return (steps + integral) * xp.where(is_mirrored, -1, 1) ** order


class Factor(NamedTuple):
    """S(z + v), or [z + v], to a power."""

    z: complex
    power: float = 1
    slope: int = 0  # of z in its column's θ
    is_root: bool = True


def root_offsets(g: int, k: int, q: int, plateau: float) -> np.ndarray:
    """The zeros of f as θ + offset, each in the period in which it lies at θ = `plateau`."""
    half = shifts(g, k, q)
    return (np.concatenate([half, -half]) + plateau) % g - plateau


def column_factors(
    g: int, k: int, q: int, theta: complex, plateau: float, images: Iterable[int]
) -> list[Factor]:
    """The solution with no zero for |Re v| < ½ at θ = `plateau`, continued from there to θ."""
    offsets = root_offsets(g, k, q, plateau).tolist()
    return [
        Factor(theta + x if image > 0 else g - theta - x, slope=image)
        for image in images
        for x in offsets
    ]


def end_factors(g: int, q: int) -> list[Factor]:
    """For [q + 1 + 2v][q + 1 − 2v] / ([1 + 2v][1 − 2v]), which the two ends of a strip give."""
    return [
        Factor(z, power)
        for half, power in (((q + 1) / 2, 1), (0.5, -1))
        for z in (half, g / 2 + half, g / 2 - half, g - half)
    ]


def logarithms(
    g: int, factors: list[Factor], v: np.ndarray, order: int = 0, digits: float = 16
) -> np.ndarray:
    """[factor, …]: the logarithm of each factor at v, or its derivative."""
    found = np.zeros((len(factors), *v.shape), complex)
    for is_root in {x.is_root for x in factors}:
        own = [n for n, x in enumerate(factors) if x.is_root == is_root]
        z = np.add.outer([complex(factors[n].z) for n in own], v)
        found[own] = log_root(g, z, order, digits) if is_root else log_sine(g, z, order)
    return (found.T * [x.power for x in factors]).T


class Share(NamedTuple):
    """What one column, or both ends, contribute to every eigenvalue."""

    factors: list[Factor]
    log_constant: complex = 0.0
    sign: int = 1


def column_share(g: int, k: int, p: int, theta: complex, plateau: float) -> Share:
    own, common = shifts(g, k, p), common_shifts(g, k, p)
    factors = column_factors(g, k, p, theta, plateau, (1, -1))
    for half in common.tolist():
        factors += [
            Factor(half + 0.5 - theta, slope=-1, is_root=False),
            Factor(g - half - 0.5 + theta, slope=1, is_root=False),
        ]
    periods = round((root_offsets(g, k, p, plateau).sum()) / g)
    return Share(
        factors,
        -2 * np.log(np.sin(crossing(g) * np.concatenate([own, common]))).sum(),
        (-1) ** (k * p - min(k, p) + len(own) + abs(periods)),
    )


def braid_phase(k: int, q: int) -> complex:
    """A face times this tends to a positive multiple of the unitary braid, as x → +∞."""
    return 1j ** ((min(k, q) - k * q) % 4)


def root_phase(g: int, k: int, q: int, plateau: float) -> complex:
    """On a ring, `column_factors` times this solve the inversion relation with its sign."""
    offsets = root_offsets(g, k, q, plateau)
    return 1j ** ((len(offsets) // 2 + round(offsets.sum() / g)) % 2)


def ring_share(g: int, k: int, p: int, theta: complex, plateau: float) -> Share:
    """`column_share` for a single row."""
    own, common = shifts(g, k, p), common_shifts(g, k, p)
    factors = column_factors(g, k, p, theta, plateau, (1,))
    factors += [Factor(x + 0.5 + theta, slope=1, is_root=False) for x in common.tolist()]
    norm = np.log(np.sin(crossing(g) * np.concatenate([own, common]))).sum()
    return Share(factors, np.log(root_phase(g, k, p, plateau) / braid_phase(k, p)) - norm)


def log_share(g: int, share: Share, v: complex) -> complex:
    return complex(logarithms(g, share.factors, np.asarray(v)).sum()) + share.log_constant
