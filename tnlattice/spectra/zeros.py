"""The zeros of a level's eigenvalue: from its vector, or from its solution of the T-system."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tnlattice._errors import ConvergenceError
from tnlattice.lattice.rows import Charge, Row
from tnlattice.lattice.zeros import ACCURACY, as_u, degree, in_period, log_common, zeros_of
from tnlattice.solvers.protocol import NamedStates
from tnlattice.transfer.networks import DoubleRowNetwork, network_of
from tnlattice.transfer.sectors import sectors_of

# All zeros are found up to this size, or up to this degree. The time grows like its cube.
_SURE_SIZE, _MOST_DEGREE = 200, 1000
_NEARBY = 1e-3  # in v


def _transfer(row: Row) -> Row:
    """A Hamiltonian has the zeros of the rows with which it commutes."""
    return Row(replace(row.layout, charge=Charge.TRANSFER), row.given)


def _log_scalar(row: Row, block: int, v: np.ndarray) -> np.ndarray:
    """Of the factor that the weights give every state of a block."""
    network, angles = network_of(row.layout, list(row.layout.blocks.values())[block]), row.angles
    if not isinstance(network, DoubleRowNetwork):
        return np.zeros(len(v))
    with np.errstate(all="ignore"):
        factors = [network.factor(angles._replace(u=x), np) for x in as_u(row, v)]
    return np.array([np.log(x + 0j) + np.log(2) * y for x, y in factors])


def from_vector(row: Row, block: int, vector: np.ndarray) -> np.ndarray | None:
    """As values of v. None if the vector's rounding hides them, as it does at larger sizes."""
    row, angles = _transfer(row), row.angles
    sectors = sectors_of(row.layout)
    own = np.split(vector + 0j, np.cumsum([x.dim for x in sectors]))[block]

    def logs(v: np.ndarray, measure: Callable[..., complex | np.floating]) -> np.ndarray:
        found = []
        for u in as_u(row, v):
            arrays, exponent = sectors[block].prepare(angles._replace(u=u).flat(), np)
            image = np.asarray(sectors[block].apply(arrays, own[:, None], np))[:, 0]
            found.append(np.log(measure(image) + 0j) + np.log(2) * exponent)
        return np.array(found) - log_common(row, block, v) - _log_scalar(row, block, v)

    try:
        zeros = zeros_of(row, block, lambda v: logs(v, lambda x: np.vdot(own, x)))
    except ConvergenceError:
        return None
    with np.errstate(all="ignore"):
        at, beside = (logs(zeros + x, np.linalg.norm).real for x in (0, _NEARBY))
    return None if (at - beside > np.log(ACCURACY / _NEARBY)).any() else zeros


def has_all_zeros(row: Row, block: int) -> bool:
    return row.size <= _SURE_SIZE or degree(row, block) <= _MOST_DEGREE


def from_solution(row: Row, block: int, states: NamedStates, level: int) -> np.ndarray:
    """As values of v."""
    if has_all_zeros(row, block):
        return zeros_of(row, block, *states.logarithm(level))
    message = "at this size only the 1-strings are given, which are the zeros on the middle line"
    warnings.warn(f"{message}: take up to {_SURE_SIZE} faces for all zeros", stacklevel=5)
    return in_period(row, states.one_strings(level))


def without_poles(row: Row, block: int, zeros: np.ndarray) -> np.ndarray:
    """As values of u. The weights of a superpartner divide out some zeros that all states share."""
    points = [zeros + x for x in (_NEARBY / 100, _NEARBY)]
    at, beside = (_log_scalar(_transfer(row), block, v) + log_common(row, block, v) for v in points)
    earlier = np.tril(np.abs(zeros[:, None] - zeros) < _NEARBY / 100, -1).sum(axis=1)
    return as_u(row, zeros[earlier >= np.round((at - beside).real / np.log(100))])
