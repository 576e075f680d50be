import pytest

import tnlattice as tn
from tnlattice.lattice.rsos import model_of
from tnlattice.lattice.summands import standard_boundaries


@pytest.mark.parametrize(
    ("graph", "fusion"),
    [("A4", 2), *(pytest.param(*x, marks=pytest.mark.slow) for x in [("A5", 2), ("D4", 1)])],
)
def test_every_boundary_has_its_exact_g(graph, fusion):
    model = tn.RSOS(graph, fusion)
    for boundary in standard_boundaries(model_of(model)):
        found = tn.g_factor(model, boundary)
        assert abs(found.value - found.predicted) <= min(2 * found.error, 1e-3), boundary


def test_the_vacuum_of_the_tricritical_ising_model():
    assert abs(tn.g_factor(tn.RSOS("A4")).value - ((5 - 5**0.5) / 40) ** 0.25) < 1e-5


def test_a_flowing_boundary_is_refused():
    with pytest.raises(tn.InputError, match="conformal ξ"):
        tn.g_factor(tn.RSOS("A4"), tn.Coset(2, 1, 1, xi=0.3))
