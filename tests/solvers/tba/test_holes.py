"""The factor that the holes give to t_p."""

import numpy as np
import pytest

from tnlattice.solvers.tba.discretisation.unknowns import Holes, hole_points
from tnlattice.solvers.tba.problem.geometry import Ring, Strip


@pytest.mark.parametrize("geometry", [Strip(5), Ring(5)])
@pytest.mark.parametrize("log_size", [8, 83, 200])
def test_many_holes_give_a_product_of_tanh_at_any_size(geometry, log_size):
    edge = log_size / np.pi
    z = edge - np.log(np.arange(1, 13)) / np.pi
    x = np.linspace(-edge - 3, edge + 3, 101) + 0.3j
    holes, signs = Holes(z[None], np.ones((1, len(z)), int)), geometry.images
    apart = np.pi * np.array([x - sign * z[:, None] for sign in signs])
    factor = np.tanh(apart / 2).prod(axis=(0, 1))
    slopes = np.tensordot(signs, 1 / np.sinh(apart), 1)
    w = hole_points(geometry, x)
    np.testing.assert_allclose(holes.factor(geometry, 1, w)[0], factor, atol=1e-12)
    np.testing.assert_allclose(holes.log_slopes(geometry, 1, w)[0], -np.pi * slopes, atol=1e-12)
