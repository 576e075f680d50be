"""The exact bulk free energy at every fusion level."""

import numpy as np

from tnlattice._errors import InputError
from tnlattice._untraced import untraced
from tnlattice.lattice.angles import checked_angle
from tnlattice.lattice.model import Model
from tnlattice.lattice.rsos import RSOS, model_of


def _log_kappa_unfused(lam: float, u: float) -> float:
    """∫ cosh((π − 2λ)t) sinh(ut) sinh((λ − u)t) / (t sinh(πt) cosh(λt)) over the real line."""
    # The integrand is even and analytic for |Im t| < 1, so the midpoint rule converges like
    # exp(−2π/step). It is written with decaying exponentials, which cannot overflow.
    step = 0.1
    t = np.arange(step / 2, 20 / lam, step)
    top = (
        (1 + np.exp(-2 * (np.pi - 2 * lam) * t))
        * np.expm1(-2 * u * t)
        * np.expm1(-2 * (lam - u) * t)
    )
    bottom = -2 * t * np.expm1(-2 * np.pi * t) * (1 + np.exp(-2 * lam * t))
    return 2 * step * np.sum(np.exp(-2 * lam * t) * top / bottom)


@untraced
def bulk_free_energy(model: RSOS, u: float | None = None) -> float:
    """f(u) = −ln κ(u) per face, for 0 ≤ u ≤ λ; by default at the isotropic point λ/2.

    κ solves κ(u) κ(−u) = Π_{j ≤ p} sin(jλ + u) sin(jλ − u)/sin²(jλ) and κ(u) = κ(λ − u), with no
    zero in the strip. The factors j and j + 1 pair up into sines, and an odd p leaves j = 1 over.
    """
    lam = model_of(model).lam
    angle = lam / 2 if u is None else checked_angle("u", u)
    if np.iscomplexobj(angle) or not 0 <= angle <= lam:
        raise InputError(f"the free energy is known for real u from 0 to λ = {lam:.6f}, not at {u}")
    return free_energy_per_face(model_of(model), float(angle))


def free_energy_per_face(model: Model, angle: float) -> float:
    lam, p = model.lam, model.fusion
    j = np.arange(1 + p % 2, p, 2) * lam
    pairs = np.sin(j + angle) * np.sin(j + lam - angle) / (np.sin(j) * np.sin(j + lam))
    return -float(np.log(pairs).sum() + (_log_kappa_unfused(lam, angle) if p % 2 else 0.0))
