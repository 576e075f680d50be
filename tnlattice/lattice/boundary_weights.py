"""Boundary weights as tensors with dangling variables, and the scalar factor of each summand."""

import numpy as np

from tnlattice._arrays import (
    Angle,
    Array,
    Namespace,
    Scaled,
    constant,
    namespace,
    normalised,
    product,
    reciprocal,
    unscaled,
)
from tnlattice._errors import one_of
from tnlattice.lattice.angles import checked_angle
from tnlattice.lattice.boundaries import BoundaryLike, as_boundary
from tnlattice.lattice.faces import upper_argument
from tnlattice.lattice.fusion import edges
from tnlattice.lattice.model import Model
from tnlattice.lattice.strips import double_bond, double_site, end_vector, merge_sites, walks
from tnlattice.lattice.summands import Summand, check_row, summands_of, xis_of


def summand_factor(
    model: Model, summand: Summand, row: int, u: Angle, mu: Angle, xp: Namespace
) -> Scaled:
    """The summand's sign, over the free energy that only a superpartner's extra column has."""
    factors, lam = [constant(summand.sign)], model.lam
    if row == model.fusion and summand.is_superpartner:
        for argument in (u + lam / 2, upper_argument(model.graph, row, u, mu) + lam / 2):
            kappa = xp.sin(lam + argument) * xp.sin(2 * lam - argument)
            factors.append(reciprocal(normalised(kappa / (np.sin(lam) * np.sin(2 * lam)), xp), xp))
    return product(factors)


def summand_log_slope(model: Model, summand: Summand) -> float:
    """d/du ln `summand_factor` at u = 0 and μ = 2λ."""
    return summand.is_superpartner * (1 / np.tan(2.5 * model.lam) - 1 / np.tan(0.5 * model.lam))


def _summand_tensor(
    model: Model, summand: Summand, side: str, row: int, sites: list[Array], xp: Namespace
) -> Array:
    """[bond, top height, top path, bottom height, bottom path]."""
    graph = model.graph
    levels = [0] + [column.level for column in summand.columns]
    allowed = [summand.edge_heights(model)] + [np.ones(graph.nodes, bool)] * len(summand.columns)
    allowed.append(np.arange(1, graph.nodes + 1) == summand.end)
    order = slice(None) if side == "right" else slice(None, None, -1)
    paths = walks(graph, levels[order], allowed[order])
    merged = merge_sites(sites[order], paths, xp)
    merged = xp.tensordot(end_vector(graph, row, summand.end), merged, (0, int(side == "right")))
    heights = edges(graph, 0).source[paths[:, order][:, 0]]
    counts = np.bincount(heights, minlength=graph.nodes)
    present = np.arange(counts.max()) < counts[:, None]
    index = np.zeros(present.shape, dtype=np.int64)
    index[present] = np.argsort(heights, kind="stable")
    return merged[:, index[:, :, None, None], index] * (present[:, :, None, None] & present)


def boundary_tensor(
    model: Model, boundary: BoundaryLike, u: Angle, side: str, mu: Angle | None, row: int
) -> Array:
    """K[bottom, dangling, middle, top, dangling, lower copy, upper copy]."""
    one_of("side", side, ("left", "right"))
    graph, boundary, u = model.graph, as_boundary(boundary), checked_angle("u", u)
    mu = model.default_mu if mu is None else checked_angle("mu", mu)
    summands, xis = summands_of(model, boundary), xis_of(model, boundary)
    check_row(summands, row)
    xp = namespace(u, mu, *xis)
    blocks = []
    for summand in summands:
        levels = [0] + [column.level for column in summand.columns]
        angles = [0.0, *summand.inhomogeneities(model, xis, mu)]
        sites = [
            unscaled(double_site(graph, k, row, xp, u=u, mu=mu, xi=xi), xp)
            for k, xi in zip(levels, angles, strict=True)
        ]
        factor = unscaled(summand_factor(model, summand, row, u, mu, xp), xp)
        blocks.append(factor * _summand_tensor(model, summand, side, row, sites, xp))
    stops = np.cumsum([block.shape[2] for block in blocks])
    whole: Array = np.zeros(())
    for block, stop in zip(blocks, stops, strict=True):
        margin = (stop - block.shape[2], stops[-1] - stop)
        whole = whole + xp.pad(block, ((0, 0), (0, 0), margin, (0, 0), margin))
    bond = double_bond(graph, row).lookup
    top, bottom, *_ = np.ix_(*map(np.arange, bond.shape))
    weights = xp.asarray(whole)[bond, top, :, bottom, :] * (bond >= 0)[..., None, None]
    return weights.transpose(1, 6, 2, 0, 5, 4, 3)
