"""Face weights W^{kp}(u) = Σ_j ρ_j(u) M_j. Only the scalars ρ_j depend on u."""

import numpy as np

from tnlattice._arrays import Angle, Array, Namespace, Scaled, scaled_product
from tnlattice.graphs import Graph
from tnlattice.lattice.fusion import channels, edges, face_channels
from tnlattice.lattice.inversion import shifts


def _half_angles(graph: Graph, k: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """tλ/2 for every factor of ρ_j, and [j, t]: the sign with which u enters it."""
    steps = np.arange(abs(k - p) + 2, k + p + 1, 2)
    signs = np.where(steps > np.array(channels(graph, k, p))[:, None], 1.0, -1.0)
    return steps * graph.lam / 2, signs


def edge_face(graph: Graph, k: int, p: int, u: Angle, xp: Namespace, slope: bool = False) -> Array:
    """The face, or its derivative in u, as [left copy, right copy, top edge, bottom edge].

    For the face itself u may be an array [point, 1, 1], which adds a leading axis.
    """
    half, signs = _half_angles(graph, k, p)
    angles = half + signs * (u - (k - p) * graph.lam / 2)
    factors = xp.sin(angles) / np.sin(half)
    if slope:
        slopes = signs * xp.cos(angles) / np.sin(half)
        one_replaced = xp.where(np.eye(len(half), dtype=bool), slopes[:, None], factors[:, None])
        rho = one_replaced.prod(axis=2).sum(axis=1)
    else:
        rho = factors.prod(axis=-1)
    return xp.tensordot(rho, face_channels(graph, k, p), 1)


def reduced_face(graph: Graph, k: int, p: int, centred: np.ndarray) -> Scaled:
    """`edge_face` as the T-system has it: without its denominators and the sines common to all ρ_j.

    It is taken at the points u = λ(centred + (k − p)/2), which are the leading axis.
    """
    count = len(shifts(graph.coxeter, k, p))
    half, signs = (x[..., :count] for x in _half_angles(graph, k, p))
    exponent = np.round(graph.lam * np.abs(centred.imag) / np.log(2))
    sines = np.sin(half + signs * graph.lam * centred[:, None, None])
    rho = (sines * 2.0 ** -exponent[:, None, None]).prod(axis=2)
    return Scaled(np.tensordot(rho, face_channels(graph, k, p), 1), count * exponent)


def braid_face(graph: Graph, k: int, p: int, side: int) -> np.ndarray:
    """The face at u = side · i∞, as a unitary braid with the loop weight 2 cos λ."""
    half, signs = _half_angles(graph, k, p)
    rho = (signs * np.exp(-1j * (signs * half + graph.lam / 2))).prod(axis=1)
    face = np.tensordot(rho * 1j ** ((2 * min(k, p) - k * p) % 4), face_channels(graph, k, p), 1)
    return face if side > 0 else face.conj()


def loop_face(graph: Graph, k: int, side: int) -> np.ndarray:
    """A loop of level 1 at a column. With this sign, two charges differ as Kac labels do."""
    return side**k * braid_face(graph, k, 1, side)


def height_face(graph: Graph, k: int, p: int, u: Angle, xp: Namespace) -> Array:
    return by_heights(graph, k, edge_face(graph, k, p, u, xp))


def by_heights(graph: Graph, k: int, face: Array) -> Array:
    """A face as [a, b, c, d, copy of the bottom, right, top and left edges]."""
    index = edges(graph, k).lookup
    bottom = index[:, :, None, None, :, None]
    top = index.transpose(1, 0, 2)[None, None, :, :, None, :]
    weights = face[:, :, top, bottom] * ((top >= 0) & (bottom >= 0))
    return weights.transpose(2, 3, 4, 5, 6, 1, 7, 0)


def upper_argument(graph: Graph, row: int, u: Angle, mu: Angle) -> Angle:
    """The spectral parameter of the upper row."""
    return mu - (row - 1) * graph.lam - u


def column_scalar(graph: Graph, k: int, p: int, xi: Angle, xp: Namespace) -> Scaled:
    """The factor that a column contributes to the double row at u = 0 and μ = pλ."""
    half, _ = _half_angles(graph, k, p)
    centred = xi + (k - p) * graph.lam / 2
    factors = xp.concatenate([xp.sin(half + side * centred) / np.sin(half) for side in (1, -1)])
    inversion, exponent = scaled_product(factors, xp)
    return Scaled((-1) ** (k * p - min(k, p)) * inversion, exponent)
