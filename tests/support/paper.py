"""The paper's formulas on A_L, typed in as they stand. Nothing here uses tnlattice's weights."""

from itertools import product

import numpy as np


def admissible(g, level, a, b):
    return (
        abs(a - b) <= level and (a + b + level) % 2 == 0 and level + 2 <= a + b <= 2 * g - 2 - level
    )


def closed_form(g, p, q, u, printed=False):
    """W^{pq}[a, b, c, d] of Date, Jimbo, Miwa and Okado."""
    lam = np.pi / g

    def binomial(x, m):
        return np.prod([np.sin(x - k * lam) / np.sin((m - k) * lam) for k in range(m)])

    def factorised(q, low_left, low_right, high_right, a, u):
        r, s = (low_left - a + q) // 2, (high_right - a + p) // 2
        below = binomial((a + r) * lam, q - r) * binomial((a + 2 * r - q - 1) * lam, r)
        if low_right == high_right + q:
            second = a + (-s if printed else s) + r - p - 1
            parts = (
                ((p - s) * lam, q - r),
                (second * lam, r),
                (s * lam - u, r),
                ((a + s) * lam - u, q - r),
            )
        else:
            parts = (
                (s * lam, r),
                ((a + s) * lam, q - r),
                ((p - s) * lam - u, q - r),
                ((a + s - p + r - 1) * lam + u, r),
            )
        return np.prod([binomial(*part) for part in parts]) / below

    weights = np.zeros((g - 1,) * 4, dtype=np.result_type(u, float))
    for corners in product(range(1, g), repeat=4):
        low_left, low_right, b, a = corners
        sides = (p, low_left, low_right), (q, low_right, b), (p, b, a), (q, a, low_left)
        if not all(admissible(g, *side) for side in sides):
            continue
        r, s = (low_left - a + q) // 2, (low_right - b + q) // 2
        for j in range(max(0, r + s - q), min(r, s) + 1):
            middle = a + 2 * j - s
            if 0 < middle < g and admissible(g, p, middle, b + s):
                upper = factorised(s, middle, b + s, b, a, u + (q - s) * lam)
                lower = factorised(q - s, low_left, low_right, b + s, middle, u)
                weights[tuple(np.array(corners) - 1)] += upper * lower / binomial(q * lam, s)
    return weights


def paths_between(g, levels, first, last):
    paths = [(first,)]
    for level in levels:
        paths = [
            (*path, b) for path in paths for b in range(1, g) if admissible(g, level, path[-1], b)
        ]
    return np.array([path for path in paths if path[-1] == last]) - 1


def double_row(g, columns, u):
    """Columns of (level, ξ) between two starting weights δ_{a,1} δ_{c,1} δ_{b,3}, at μ = 2λ."""
    paths = paths_between(g, [level for level, _ in columns], 1, 1)
    carried = np.zeros((len(paths), len(paths), g - 1), dtype=complex)
    carried[:, :, 2] = 1
    for n, (level, xi) in enumerate(columns):
        lower, upper = (closed_form(g, level, 2, x - xi) for x in (u, np.pi / g - u))
        a, b = paths[:, n], paths[:, n + 1]
        carried = np.einsum("tbc,bdc,cdt->tbd", carried, lower[a, b], upper[:, :, b, a])
        carried /= np.abs(carried).max()
    return carried[:, :, 2]
