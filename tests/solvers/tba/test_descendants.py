"""Many levels from a small exact solve, by moving holes."""

from itertools import combinations

import numpy as np
import pytest

import tnlattice as tn
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.states import routes, seeds


@pytest.fixture
def sizes(monkeypatch, fresh_routes):
    """For each family of descendants, the size of its exact solve and its own."""
    found = []

    def recorded(states, size, count, original=seeds.with_descendants):
        found.append((states.system.lattice.size, size))
        return original(states, size, count)

    monkeypatch.setattr(seeds, "with_descendants", recorded)
    return found


def test_a_hundred_levels_of_free_fermions(sizes):
    size = 300
    modes = 4 * np.sin(np.arange(1, 40, 2) * np.pi / (2 * size + 2)) * size / (4 * np.pi)
    exact = sorted(sum(x) for count in (0, 2, 4, 6) for x in combinations(modes, count))
    found = tn.spectrum(tn.Hamiltonian(tn.RSOS("A3", 1), size), 100)
    np.testing.assert_allclose(found.scaled_gaps, exact[:100], rtol=0, atol=1e-9)
    assert sizes and all(solved < size - 8 for solved, size in sizes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("operator", "levels"),
    [
        (tn.DoubleRow(tn.RSOS("A6"), 500), 10),
        (tn.Periodic(tn.RSOS("A4"), 500), 90),
    ],
    ids=str,
)
def test_they_are_the_states_of_an_exact_solve(operator, levels, sizes, monkeypatch):
    descended = tn.spectrum(operator, levels)
    assert sizes
    sizes.clear()
    routes.forget()
    monkeypatch.setattr(tuning, "QUICK_SEED", tuning.LARGEST_SEED)
    solved = tn.spectrum(operator, levels)
    assert not sizes
    np.testing.assert_allclose(descended.scaled_gaps, solved.scaled_gaps, rtol=0, atol=1e-9)
