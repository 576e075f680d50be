"""The operator's own network, contracted between matrix product states.

An environment is [top height, bottom height, bond of the row, top state, bottom state], with every
height padded to the most states that one has.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from opt_einsum import contract

from tnlattice._arrays import Array, Scaled, normalised, product
from tnlattice.lattice.angles import Angles
from tnlattice.lattice.blocks import PlacedColumn
from tnlattice.lattice.fusion import edges
from tnlattice.lattice.terms import columns_of
from tnlattice.machine.compiling import compiled
from tnlattice.solvers.mps.chain import column_states
from tnlattice.solvers.mps.cuts import Cut
from tnlattice.solvers.mps.states import Half, StripStates
from tnlattice.solvers.mps.steps import ByHeight
from tnlattice.transfer.networks import DoubleRowNetwork


class _Wiring(NamedTuple):
    edges: np.ndarray  # those that leave the cut
    sources: np.ndarray  # [edge, height]
    targets: np.ndarray


def _wiring(cut: Cut) -> _Wiring:
    own = np.array(list(cut.rows_of))
    sources, targets = (
        1.0 * (ends[own, None] == list(x.sizes))
        for ends, x in ((cut.edges.source, cut), (cut.edges.target, cut.following))
    )
    return _Wiring(own, sources, targets)


def _by_edge(cut: Cut, tensor: ByHeight) -> jax.Array:
    """[…, edge, state before, state after]."""
    before, after = (max(x.sizes.values()) for x in (cut, cut.following))
    parts = [tensor[cut.edges.target[edge]][..., rows, :] for edge, rows in cut.rows_of.items()]
    margins = [[(0, before - x.shape[-2]), (0, after - x.shape[-1])] for x in parts]
    padded = [jnp.pad(x, [(0, 0)] * (x.ndim - 2) + y) for x, y in zip(parts, margins, strict=True)]
    return jnp.stack(padded, axis=-3)


def _through_site(cut: Cut, environment: Array, top: Array, site: Array) -> Array:
    """[top height, bottom edge, bond, top state, bottom state before the edge]."""
    own, sources, targets = _wiring(cut)
    site = site[:, :, own[:, None], own]
    mixing = contract("bcef,eh,fa->hfceab", site, targets, sources, backend="jax")
    raised = contract("eabij,eik->eabkj", environment[sources.argmax(axis=1)], top)
    return jnp.tensordot(mixing, raised, 3)


@compiled(1, outermost=True)
def _absorbed(cut: Cut, environment: Scaled, tensor: ByHeight, site: Scaled) -> Scaled:
    both = _by_edge(cut, tensor)
    bottom = contract(
        "hfckj,fjl->hfckl", _through_site(cut, environment.mantissa, both, site.mantissa), both
    )
    grown, exponent = normalised(jnp.einsum("hfckl,fg->hgckl", bottom, _wiring(cut).targets), jnp)
    return Scaled(grown, exponent + environment.exponent + site.exponent)


@compiled(1, outermost=True)
def _closed(cut: Cut, near: Array, centre: ByHeight, site: Array, far: Array) -> jax.Array:
    states, far = _by_edge(cut, centre), far[:, _wiring(cut).targets.argmax(axis=1)]

    def line(top: Array) -> Array:
        image = contract("hfckj,hfckl->fjl", _through_site(cut, near, top, site), far)
        return jnp.tensordot(states, image, 3)

    return jax.lax.map(line, states)


def _site(network: DoubleRowNetwork, column: PlacedColumn, angles: Angles, turned: bool) -> Scaled:
    site = network.site(column, angles, np)
    if not turned:
        return site
    back = edges(network.strip.model.graph, column.level).reversed()
    return site._replace(mantissa=site.mantissa.swapaxes(0, 1)[:, :, back[:, None], back])


class _Outside(NamedTuple):
    environment: Scaled
    phase: complex  # taken out, so that the rest is real


def _outside(network: DoubleRowNetwork, angles: Angles, half: Half, side: int) -> _Outside:
    strip, column = network.strip, columns_of(network.strip, angles)[side]
    site, exponent = _site(network, column, angles, bool(side))
    closed = np.tensordot(network.end_vectors()[side], site, 1)
    own = column_states(strip.model, (strip.left, strip.right)[side], column.level)
    index = np.full((len(half.cut.sizes), max(half.cut.sizes.values())), -1)
    for line, height in zip(index, half.cut.sizes, strict=True):
        line[: len(own.get(height, ()))] = own.get(height, ())
    padded = np.pad(closed, ((0, 0), (0, 1), (0, 1)))
    start = np.moveaxis(padded[:, index[:, None, :, None], index[None, :, None, :]], 0, 2)
    phase = np.sign(start.flat[np.abs(start).argmax()]) or 1
    environment = Scaled((start / phase).real, np.asarray(exponent, float))
    bulk = jax.device_put(_site(network, PlacedColumn(strip.model.fusion, 0.0), angles, bool(side)))
    for length, tensor in enumerate(half.tensors[1:]):
        environment = _absorbed(half.cut.after(length), environment, tensor, bulk)
    return _Outside(jax.device_get(environment), phase)


class Projection(NamedTuple):
    """The operator between the states is `matrix` times `factor`."""

    matrix: np.ndarray
    factor: Scaled


def projected(network: DoubleRowNetwork, angles: Angles, states: StripStates) -> Projection:
    left, right = (
        _outside(network, angles, x, n) for n, x in enumerate((states.left, states.right))
    )
    near, far = left.environment, right.environment
    site = network.site(PlacedColumn(network.strip.model.fusion, 0.0), angles, np)
    matrix = _closed(
        states.left.inner_cut, near.mantissa, states.centre, site.mantissa, far.mantissa
    )
    scale = Scaled(
        np.asarray(left.phase * right.phase), near.exponent + site.exponent + far.exponent
    )
    return Projection(np.asarray(matrix), product([scale, network.factor(angles, np)]))
