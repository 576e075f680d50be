"""The evidence that no leading eigenvalue is still hidden.

With the wanted levels locked, the solver starts again from a random vector. If an eigenvector with
the eigenvalue z were hidden, its overlap with each basis vector would follow from its overlap with
that start, by the Krylov recurrence. No overlap can pass 1, so a huge ratio shows that the start
had no such component. The ratio is a polynomial in z. Its roots are Ritz values, which lie inside
the edge of the wanted region, so beyond the edge it is least on the edge itself. That is where it
is probed, and at each wanted level for further copies.
"""

from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array, Namespace
from tnlattice.solvers.krylov.problem import Settings
from tnlattice.solvers.krylov.ritz import Ritz, Selection

_EVEN_PROBES = 96
# How much further a root may be from the nearest probe than from the edge.
_RESOLUTION = 1.5
_BEYOND_SCATTER = 30


class Search(NamedTuple):
    probes: Array
    growth: Array  # [basis vector, probe]; the last row belongs to the vector ahead
    cleared: Array
    edge: Array  # the score beyond which nothing may hide


def decisive_growth(dim: int, settings: Settings) -> float:
    return np.sqrt(dim) / settings.miss_chance


def _on_edge(xp: Namespace, edge: Array, values: Array, settings: Settings) -> Array:
    """Points all along the edge, and the nearest one to each of the `values`."""
    if settings.symmetric:
        return xp.stack([-edge, -edge if settings.lowest else edge])
    spread = np.arange(_EVEN_PROBES) * 2 / _EVEN_PROBES - 1
    if settings.lowest:
        return -edge + 1j * xp.concatenate([spread * xp.abs(values).max(), values.imag])
    return edge * xp.exp(1j * xp.concatenate([np.pi * spread, xp.angle(values)]))


def no_search(xp: Namespace, dim: int, dtype: type, settings: Settings) -> Search:
    """Arrays of the right shapes, for the time before the first lock."""
    size, edge = settings.basis(dim), xp.zeros(())
    on_edge = _on_edge(xp, edge, xp.zeros(sum(size)), settings)
    probes = xp.zeros(size.kept + len(on_edge), on_edge.dtype)
    growth = xp.zeros((size.kept + 1, len(probes)), xp.result_type(probes, dtype))
    return Search(probes, growth, xp.ones(len(probes), bool), edge)


def new_search(
    xp: Namespace, ritz: Ritz, chosen: Selection, dim: int, settings: Settings
) -> Search:
    keep = settings.basis(dim).kept
    edge = xp.minimum(ritz.scores[chosen.tied - 1], chosen.next_bar)
    # A last level with more copies than fit, or a null space, is never found whole.
    endless = chosen.tied >= settings.capacity(dim)
    if not (settings.symmetric or settings.lowest):
        endless = endless | (edge == 0)
    scatter = xp.where(edge == 0, _BEYOND_SCATTER * ritz.scatter, 0)
    edge = xp.where(endless, ritz.scores[chosen.last] + xp.maximum(chosen.tie, scatter), edge)

    on_edge = _on_edge(xp, edge, ritz.values, settings)
    probes = xp.concatenate([ritz.values[:keep], on_edge])
    watched = (xp.arange(keep) < chosen.tied) & (ritz.scores[:keep] >= edge)
    is_ahead = xp.arange(keep + 1) == keep
    growth = xp.zeros((keep + 1, len(probes)), ritz.vectors.dtype) + is_ahead[:, None]
    return Search(probes, growth, xp.concatenate([~watched, xp.zeros(len(on_edge), bool)]), edge)


def passed_probes(xp: Namespace, before: Array, after: Array, settings: Settings) -> Array:
    """Whether this Lanczos step took a Ritz value past the edge, which voids the evidence.

    The ratios are a Sturm sequence: above all roots they keep their sign, and below they alternate.
    """
    sides = np.zeros(len(after))
    sides[-2:] = -1, -1 if settings.lowest else 1
    return sides * xp.sign(before.real) * xp.sign(after.real) < 0


def carried_over(xp: Namespace, search: Search, mixing: Array) -> Search:
    """The same search in the restarted basis."""
    return search._replace(
        growth=xp.concatenate([mixing.T @ search.growth[:-1], search.growth[-1:]])
    )


def resolves(xp: Namespace, search: Search, ritz: Ritz, moving: Array, settings: Settings) -> Array:
    """Whether the probes are dense enough that no `moving` Ritz value makes a dip between them."""
    if settings.symmetric:
        return xp.ones((), bool)
    keep = len(moving)
    nearest = xp.abs(ritz.values[:keep, None] - search.probes[keep:]).min(axis=1)
    return (~moving | (nearest <= _RESOLUTION * (search.edge - ritz.scores[:keep]))).all()
