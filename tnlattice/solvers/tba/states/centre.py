"""What lies between the two edges of a bulk flow's ultraviolet.

On a ring that is the plateau of s. A strip has there the one state of its column alone.
"""

import numpy as np

from tnlattice.graphs import Graph
from tnlattice.lattice.fusion import edges
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.problem.drives.chiral import Chiral
from tnlattice.solvers.tba.problem.geometry import Ring
from tnlattice.solvers.tba.problem.norms import known_of, norm
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.states.chiral import gauge
from tnlattice.solvers.tba.states.fused import DoubleRows


def plateau(period: int, n: int) -> np.ndarray:
    """t_q for q = 0 … period − 2."""
    return np.sin(np.pi * n * np.arange(1, period) / period) / np.sin(np.pi * n / period)


def far_gauge(system: TSystem) -> np.ndarray:
    """For q = 0 … g − 2, the factor that takes t_q of one edge to this geometry at large x."""
    bare = TSystem(Ring(system.g), Chiral(system.drive.nodes[0]))
    far = tuning.FREE_FOR_GOOD * system.g
    return np.real(gauge(bare, far, bare._replace(geometry=system.geometry), far))


def of_strip(system: TSystem, q: int, x: np.ndarray) -> np.ndarray:
    """t_q of the path from the height 1 through the column, with no bulk."""
    graph, known, far = Graph("A", system.g - 1), known_of(system), tuning.FREE_FOR_GOOD * system.g
    # A row has two halves, and a column of level 0 changes nothing.
    columns = [(0, 0j), *([y[:2] for y in system.columns] or [(0, 0j)])]
    rows = DoubleRows(
        graph, columns, np.array([[edges(graph, k).lookup[0, k, 0] for k, _ in columns]])
    )
    row = rows.row(q, 1j * (x := x.real.clip(-far, far) + 1j * x.imag))
    factor = np.exp(row.log_factor + known.log_damping(q, x)) / norm(known, q, x)
    return rows.eigenvalues(row, q, np.ones((1, 1)))[0] * factor
