import numpy as np
import pytest

import tnlattice as tn

A4, A5, A7 = tn.RSOS("A4"), tn.RSOS("A5"), tn.RSOS("A7")


@pytest.mark.parametrize(
    ("graph", "fusion", "size"),
    [
        ("A3", 1, 26),
        ("A5", 1, 18),
        ("A4", 2, 20),
        ("A5", 3, 16),
        ("A6", 3, 14),
        ("A6", 4, 16),
        ("A7", 5, 14),
        ("D4", 3, 16),
    ],
)
def test_the_bulk_free_energy_is_the_growth_of_the_leading_eigenvalue(graph, fusion, size):
    model = tn.RSOS(graph, fusion)
    u, sizes = 0.3 * model.lam, np.arange(size - 6, size + 1, 2)
    energies = [tn.spectrum(tn.DoubleRow(model, n, u=u), 1).energies[0] for n in sizes]
    slope = np.linalg.solve(sizes[:, None] ** np.array([1.0, 0, -1, -2]), energies)[0]
    assert slope / 2 == pytest.approx(tn.bulk_free_energy(model, u), abs=2e-5)


def test_the_ising_free_energy_is_onsagers():
    catalan = 0.915965594177219
    assert tn.bulk_free_energy(tn.RSOS("A3", 1)) == pytest.approx(
        np.log(2) / 4 - catalan / np.pi, abs=1e-13
    )
