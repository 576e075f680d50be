"""The members of each driving term agree with each other."""

import numpy as np
import pytest

from tnlattice.solvers.tba.problem.drives.chiral import Chiral
from tnlattice.solvers.tba.problem.drives.lattice import Lattice

DRIVES = [Lattice(2, (1, -1), 1e6, 1, 0.2), Lattice(1, (1,), 1e9), Chiral(3)]


def edges(drive):
    return [(sea.node, *edge) for sea in drive.seas for edge in sea.edges]


@pytest.mark.parametrize("drive", DRIVES)
def test_it_dies_at_each_edge(drive):
    for node, edge, inwards in edges(drive):
        values = drive.factor(node, edge + inwards * np.array([-8, 0, 1.2]) + 0j)
        np.testing.assert_allclose(abs(values), [1, 1 / np.e, 0], atol=1e-9)


@pytest.mark.parametrize("drive", DRIVES)
def test_it_turns_once_between_two_places_of_a_hole(drive):
    for node, edge, inwards in edges(drive):
        nodes, z = np.full(50, node), edge + inwards * np.linspace(-0.5, 0.7, 50)
        counts = drive.counting(nodes, z)
        phases = np.unwrap(np.angle(drive.factor(node, z + 0.5j)))
        np.testing.assert_allclose(abs(np.diff(phases)), abs(np.diff(counts)), rtol=1e-6)
        np.testing.assert_allclose(drive.places(nodes, counts), z, atol=1e-12)
        # One turn is one unit of conformal weight.
        energies = sum(drive.probe.of_hole(x * z + 0j) for x in getattr(drive, "images", [1]))
        np.testing.assert_allclose(energies, abs(counts) / (2 * np.pi), rtol=1e-6)
        slopes = [drive.probe.of_hole(z - inwards * x + 0j) / (2 * x) for x in (1e-6, -1e-6)]
        np.testing.assert_allclose(drive.probe.kernel(z + 0j), sum(slopes), rtol=1e-6)
