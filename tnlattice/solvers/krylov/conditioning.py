"""The errors of eigenvalues: each residual times a condition number.

That number is the length of the left eigenvector whose product with the unit right one is 1. One
Krylov space shows only a part of it, so a general matrix needs the solve of its transpose too.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from tnlattice._arrays import Array, Namespace, is_traced, times_power_of_two
from tnlattice.machine.compiling import compiled
from tnlattice.solvers.krylov.problem import TIE, Eigenvalues, Eigenvectors, Settings, Solution
from tnlattice.solvers.krylov.ritz import residual_bound

# An eigenvalue does not count as converged if its error passes so many bounds of its residual, and
# this share of the largest eigenvalue.
_ILL_CONDITIONED, _ALWAYS_ACCEPTED = 1000, 1e-8
# Each entry is a product of some tens of rounded weights. No residual shows their errors.
_WEIGHTS_ROUNDING = 1e-14


def errors_of(xp: Namespace, values: Array, conditions: Array, residuals: Array) -> Array:
    scale = xp.abs(values).max()
    residuals = residuals + _WEIGHTS_ROUNDING * scale
    # Rounding splits a Jordan block of two by a square root, however parallel its vectors come out.
    apart = xp.abs(values[:, None] - values) + np.diag(np.full(len(values), np.inf))
    nearest = apart.min(axis=1)
    has_twin = nearest <= xp.sqrt(residuals * scale)
    of_twins = xp.where(has_twin, 2 * nearest + 1e-8 * scale, np.inf)
    return xp.minimum(conditions * residuals, of_twins)


def _reach(xp: Namespace, settings: Settings, values: Array, tie: Array) -> Array:
    """The largest error that each value may have."""
    scale = xp.abs(values).max()
    bound = tie / TIE if settings.lowest else residual_bound(xp, settings, xp.abs(values), scale)
    return _ILL_CONDITIONED * bound + _ALWAYS_ACCEPTED * scale


def are_accurate(xp: Namespace, settings: Settings, levels: Eigenvalues) -> Array:
    is_close = levels.errors <= _reach(xp, settings, levels.values, levels.tie)
    return xp.all(is_close | ~_nonzero(xp, levels))


@compiled(0)
def _row_by_row(first: Array, second: Array) -> Array:
    """One product would first copy a whole basis into another layout."""
    return lax.map(lambda row: second @ row, jnp.asarray(first))


def products(first: Eigenvectors, second: Eigenvectors) -> Array:
    """first.rows() @ second.rows().T, without forming the rows."""
    on_host = isinstance(first.basis, np.ndarray) and isinstance(second.basis, np.ndarray)
    found = first.basis @ second.basis.T if on_host else _row_by_row(first.basis, second.basis)
    found = found if is_traced(found) else np.asarray(found)
    found = found if first.mixing is None else first.mixing @ found
    return found if second.mixing is None else found @ second.mixing.T


def _nonzero(xp: Namespace, levels: Eigenvalues) -> Array:
    return (xp.arange(len(levels.values)) < levels.held) & (levels.values != 0)


def with_true_errors(
    xp: Namespace, settings: Settings, right: Solution, left: Solution
) -> Solution:
    """`left` solves the transpose. Both must have found the same levels."""
    if right.vectors.mixing is None:  # a dense solve has the true errors already
        return right
    ours, theirs, (basis, mixing) = right.levels, left.levels, left.vectors
    others = times_power_of_two(theirs.values, theirs.exponent - ours.exponent, xp)
    reach = _reach(xp, settings, ours.values, ours.tie)
    is_close = xp.abs(others[:, None] - ours.values) <= 2 * reach
    pairs = is_close & _nonzero(xp, theirs)[:, None] & _nonzero(xp, ours)
    overlaps = products(left.vectors, right.vectors)
    duals = xp.linalg.pinv(xp.where(pairs & xp.isfinite(overlaps), overlaps, 0), 1e-14)
    # An iteration's basis is orthonormal, and a dense solve has none.
    conditions = xp.linalg.norm(duals @ (basis if mixing is None else mixing), axis=1)
    errors = xp.maximum(ours.errors, errors_of(xp, ours.values, conditions, ours.residuals))
    # Where a tie has more levels than there are slots, the two may have kept different ones.
    matched = pairs.any(axis=0).sum() >= xp.minimum(
        *(_nonzero(xp, x).sum() for x in (ours, theirs))
    )
    is_good = theirs.converged & (matched | ~ours.complete)
    is_good = is_good & are_accurate(xp, settings, ours._replace(errors=errors))
    levels = ours._replace(
        errors=errors,
        converged=ours.converged & is_good,
        applications=ours.applications + theirs.applications,
    )
    return Solution(levels, right.vectors)
