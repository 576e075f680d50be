"""Gaps and their derivatives in units of conformal weight."""

import numpy as np

from tnlattice._arrays import Array, is_traced, namespace
from tnlattice.lattice.rows import Row, unit_of_rows
from tnlattice.machine.compiling import compiled
from tnlattice.solvers.protocol import Derivatives, Found, Partials


def _quotient(gaps: Array, unit: Array) -> Array:
    xp = namespace(gaps, unit)
    gaps = xp.asarray(gaps)
    with np.errstate(invalid="ignore"):
        # An infinite gap stays out of the quotient, whose derivative it would spoil for all.
        finite = xp.isfinite(gaps)
        quotient = xp.where(finite, gaps, 1) / unit
        return xp.where(finite, quotient, gaps * xp.sign(quotient.real))


# One program compiles sooner than its operations.
_compiled_quotient, _compiled_unit = compiled(0)(_quotient), compiled(1)(unit_of_rows)


def scaled(row: Row, gaps: Array) -> Array:
    """NaN where the unit vanishes."""
    if is_traced(row.angles.u) and not row.is_chain:
        unit = _compiled_unit(row.model.coxeter, float(row.size), row.angles.u)
    else:
        unit = row.gap_unit()
    return (_compiled_quotient if is_traced(gaps, unit) else _quotient)(gaps, unit)


def each_by_itself(table: Derivatives) -> list[np.ndarray]:
    """For each order, [level, place]: the derivatives that are in one angle alone."""
    first, second = table
    return [np.asarray(first), *([] if second is None else [np.asarray(second).diagonal(0, 1, 2)])]


@np.errstate(all="ignore")
def of_scaled_gaps(row: Row, partials: Partials, found: Found) -> list[np.ndarray]:
    """As `each_by_itself`. The unit moves with u, like sin gu. NaN if u is complex."""
    assert found.of_gaps is not None
    unit, g = np.nan if np.iscomplexobj(row.angles.u) else row.gap_unit(), row.model.coxeter
    is_u = np.array([x == 0 for x in partials.places])
    rate, gaps = is_u * g / np.tan(g * row.angles.u.real), np.asarray(found.gaps)[:, None] / unit
    first, *second = (x / unit for x in each_by_itself(found.of_gaps))
    first = first - rate * gaps
    return [first, *(x - 2 * rate * first + is_u * g**2 * gaps for x in second)]
