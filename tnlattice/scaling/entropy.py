"""The central charge from the entanglement along an open chain."""

import numpy as np

from tnlattice.scaling.tails import Measured

SHORTEST_CHAIN = 32


def _fitted(entropy: np.ndarray, margin: int, corrections: int) -> float:
    size = len(entropy) - 1
    for _ in range(2):  # even and odd cuts differ, by a term that these means remove
        entropy = np.convolve(entropy, [0.25, 0.5, 0.25], "valid")
    x = np.arange(2, size - 1)
    kept = (x >= margin) & (x <= size - margin)
    angle = np.pi * x[kept] / size
    terms = [np.log(np.sin(angle)) / 6, np.ones(len(angle))]
    # Each end acts as if it lay a little further out, and irrelevant fields add powers.
    terms += [side / np.tan(angle) for side in (1 - angle / np.pi, angle / np.pi)]
    terms += [np.sin(angle) ** -2.0, np.cos(angle) * np.sin(angle) ** -2.0][:corrections]
    return float(np.linalg.lstsq(np.transpose(terms), entropy[kept])[0][0])


def central_charge(entropy: np.ndarray) -> Measured:
    """From S = (c/6) ln sin(πx/N) + constant, for a ground state."""
    size = len(entropy) - 1
    if size < SHORTEST_CHAIN or not np.isfinite(entropy).all():
        return Measured(np.nan, np.inf)
    best = _fitted(entropy, max(size // 8, 6), 2)
    rivals = _fitted(entropy, max(size // 8, 6), 0), _fitted(entropy, max(size // 16, 4), 2)
    return Measured(best, max(abs(best - x) for x in rivals))
