"""What is stored for each point of a scan."""

import platform
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

from tnlattice._version import __version__
from tnlattice.batch.scanfile import Options

PENDING, DONE, FAILED = 0, 1, 2
TEXTS = ("solver", "reason")
LABELS = {"spins": np.nan, "charges_s": 0, "charges_s_bar": 0, "momenta": np.nan}  # while unknown
Columns = dict[str, np.ndarray]


class Piece(NamedTuple):
    """Finished points: their flat positions in the grid, their rows, and what computed them."""

    points: np.ndarray
    columns: Columns
    device: str
    versions: str


def derivative_names(options: Options, of: str) -> dict[str, tuple[int, int]]:
    """The variable of each derivative of a quantity, with its order and its parameter's index."""
    patterns = ["d_{}_d_{}", "d2_{}_d_{}2"][: options.derivative_order]
    return {
        pattern.format(of, name): (order, index)
        for order, pattern in enumerate(patterns, 1)
        for index, name in enumerate(options.derivatives)
    }


def empty_columns(options: Options, points: int) -> Columns:
    names = [
        "energies",
        "scaled_gaps",
        "gap_errors",
        "eigenvalues_real",
        "eigenvalues_imag",
        "residuals",
        *derivative_names(options, "energies"),
        *derivative_names(options, "scaled_gaps"),
    ]
    return {name: np.full((points, options.levels), np.nan) for name in names} | {
        **{x: np.full((points, options.levels), y) for x, y in LABELS.items() if options.periodic},
        "sector": np.full((points, options.levels), -1, dtype=np.int8),
        "states": np.zeros(points, dtype=np.int64),
        "converged": np.zeros(points, dtype=bool),
        "status": np.full(points, PENDING, dtype=np.int8),
        **{name: np.full(points, "", dtype=object) for name in TEXTS},
    }


def failed_columns(options: Options, points: int, reason: str) -> Columns:
    columns = empty_columns(options, points)
    columns["status"][:], columns["reason"][:] = FAILED, reason
    return columns


def versions() -> str:
    others = [
        f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy", "scipy", "opt_einsum")
    ]
    return ", ".join([f"tnlattice {__version__}", *others, f"python {platform.python_version()}"])
