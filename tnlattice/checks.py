"""The identities that make the model integrable, each as a relative residual.

Every check also takes weights of your own. `face(u, column, row)` must return a tensor laid out
like `RSOS.face`. A boundary may be a function of u that returns a tensor laid out like
`RSOS.boundary`, or K[a, c, b] if it has no dangling variable.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tnlattice._arrays import Angle
from tnlattice._errors import InputError, one_of
from tnlattice._untraced import untraced
from tnlattice.lattice.angles import checked_angle
from tnlattice.lattice.relations import AnyBoundary, FaceFunction, Weights, contract, mismatch
from tnlattice.lattice.rows import checked_size
from tnlattice.lattice.rsos import RSOS, model_of

__all__ = ["braid_limit", "commutation", "crossing", "inversion", "reflection", "yang_baxter"]

# The distance to the braid limit falls like exp(−2|Im u|).
_FAR = 20j


def __dir__() -> list[str]:
    return __all__


def _given(levels: Sequence[int] | None, count: int) -> Sequence[int | None]:
    if levels is None:
        return (None,) * count
    if np.shape(levels) != (count,):
        raise InputError(f"give {count} fusion levels, not {levels!r}")
    return levels


def _star_triangle(
    face: Callable[[Angle, int, int], np.ndarray], u: Angle, v: Angle, levels: tuple[int, int, int]
) -> float:
    p, q, r = levels
    # The shift centres the arguments of faces whose two levels differ.
    first, second, third = face(u - v, r, q), face(u, p, q), face(v, p, r)
    return mismatch(
        contract("abcdef", ("abgf", first), ("bcdg", second), ("gdef", third)),
        contract("abcdef", ("bcga", third), ("agef", second), ("gcde", first)),
    )


@untraced
def yang_baxter(
    model: RSOS,
    u: Angle,
    v: Angle,
    *,
    levels: tuple[int, int, int] | None = None,
    face: FaceFunction | None = None,
) -> float:
    """The Yang–Baxter equation for W^{rq}(u − v), W^{pq}(u) and W^{pr}(v), at `levels` p, q, r."""
    weights = Weights(model, face)
    p, q, r = (model_of(model).checked_level("a level", level) for level in _given(levels, 3))
    return _star_triangle(weights.face, checked_angle("u", u), checked_angle("v", v), (p, q, r))


def _inverse_mismatch(
    weights: Weights, there: np.ndarray, back: np.ndarray, q: int, r: int
) -> float:
    product, identity = weights.glued(there, back), weights.identity(q, r)
    return mismatch(product, identity * (product * identity).sum() / identity.sum())


@untraced
def inversion(
    model: RSOS,
    u: Angle,
    *,
    levels: tuple[int, int] | None = None,
    face: FaceFunction | None = None,
) -> float:
    """W^{qr}(u) W^{rq}(−u) is a multiple of the identity, with `levels` (q, r)."""
    weights, u = Weights(model, face), checked_angle("u", u)
    q, r = (model_of(model).checked_level("a level", level) for level in _given(levels, 2))
    return _inverse_mismatch(weights, weights.face(u, q, r), weights.face(-u, r, q), q, r)


@untraced
def braid_limit(
    model: RSOS, u: Angle, *, column: int | None = None, face: FaceFunction | None = None
) -> float:
    """The limits u → ∓i∞ exist, undo each other, and let a face W(u) pass through them."""
    weights, u = Weights(model, face), checked_angle("u", u)
    k, p = model_of(model).checked_level("the column level", column), model.fusion

    def scaled(argument: Angle, across: int, up: int) -> np.ndarray:
        power = min(across, up) if abs(argument.imag) > _FAR.imag / 2 else 0
        return weights.face(argument, across, up) / np.sin(argument) ** power

    return max(
        mismatch(scaled(-_FAR, k, p), scaled(u - _FAR, k, p)),
        _inverse_mismatch(weights, scaled(-_FAR, k, p), scaled(_FAR, p, k), k, p),
        _star_triangle(scaled, u - _FAR, -_FAR, (k, p, p)),
    )


@untraced
def reflection(
    model: RSOS,
    boundary: AnyBoundary,
    u: Angle,
    v: Angle,
    *,
    side: str = "right",
    mu: Angle | None = None,
    rows: tuple[int, int] | None = None,
    face: FaceFunction | None = None,
) -> float:
    """The reflection equation with dangling variables. `rows` are the levels at u and at v."""
    one_of("side", side, ("left", "right"))
    weights, u, v = Weights(model, face, mu), checked_angle("u", u), checked_angle("v", v)
    q, r = (model_of(model).checked_level("a row level", level) for level in _given(rows, 2))
    shift, total = (q - r) * model.lam, weights.upper(u + v, q)
    direct = weights.face(u - v, r, q), weights.face(total, r, q)
    swapped = weights.face(u - v + shift, q, r), weights.face(total + shift, q, r)
    if side == "right":
        at_u, at_v = weights.boundary(boundary, u, side, q), weights.boundary(boundary, v, side, r)
        return mismatch(
            contract(
                "abcde", ("bafc", direct[0]), ("cfgd", direct[1]), ("afg", at_u), ("gde", at_v)
            ),
            contract(
                "abcde", ("dcfe", swapped[0]), ("cbgf", swapped[1]), ("gfe", at_u), ("abg", at_v)
            ),
        )
    # The paper's left weight stands in D(u) at the argument of the upper row.
    at_u = weights.boundary(boundary, weights.upper(u, q), side, q)
    at_v = weights.boundary(boundary, weights.upper(v, r), side, r)
    return mismatch(
        contract("abcde", ("fabc", swapped[0]), ("gfcd", swapped[1]), ("afg", at_u), ("gde", at_v)),
        contract("abcde", ("fcde", direct[0]), ("gbcf", direct[1]), ("gfe", at_u), ("abg", at_v)),
    )


@untraced
def commutation(
    model: RSOS,
    left: AnyBoundary,
    right: AnyBoundary,
    u: Angle,
    v: Angle,
    *,
    size: int = 3,
    mu: Angle | None = None,
    rows: tuple[int, int] | None = None,
    face: FaceFunction | None = None,
) -> float:
    """D(u) D(v) = D(v) D(u), built from the face and boundary tensors."""
    weights, size = Weights(model, face, mu), checked_size(size)
    q, r = (model_of(model).checked_level("a row level", level) for level in _given(rows, 2))
    first, second = weights.double_rows(
        left, right, size, [(checked_angle("u", u), q), (checked_angle("v", v), r)]
    )
    return mismatch(first @ second, second @ first)


@untraced
def crossing(
    model: RSOS,
    left: AnyBoundary,
    right: AnyBoundary,
    u: Angle,
    *,
    size: int = 3,
    mu: Angle | None = None,
    row: int | None = None,
    face: FaceFunction | None = None,
) -> float:
    """D(u) = D(μ − (row − 1)λ − u), built from the face and boundary tensors."""
    weights, size = Weights(model, face, mu), checked_size(size)
    u, row = checked_angle("u", u), model_of(model).checked_level("the row level", row)
    return mismatch(
        *weights.double_rows(left, right, size, [(u, row), (weights.upper(u, row), row)])
    )
