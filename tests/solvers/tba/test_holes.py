"""The factor that the holes give to t_p."""

import numpy as np
import pytest

from tnlattice.solvers.tba.states import Holes
from tnlattice.solvers.tba.tuning import LARGEST_LOG_SIZE


@pytest.mark.parametrize("is_strip", [True, False])
@pytest.mark.parametrize("log_size", [8, 83, LARGEST_LOG_SIZE])
def test_many_holes_give_a_product_of_tanh_at_any_size(is_strip, log_size):
    edge = log_size / np.pi
    z = edge - np.log(np.arange(1, 13)) / np.pi
    x = np.linspace(-edge - 3, edge + 3, 101) + 0.3j
    holes, signs = Holes(z[None], np.ones((1, len(z)), bool)), [1, -1] if is_strip else [1]
    apart = np.pi * np.array([x - sign * z[:, None] for sign in signs])
    factor = np.tanh(apart / 2).prod(axis=(0, 1))
    slopes = np.tensordot(signs, 1 / np.sinh(apart), 1)
    np.testing.assert_allclose(holes.factor(is_strip, x)[0], factor, atol=1e-12)
    np.testing.assert_allclose(holes.log_slopes(is_strip, x)[0], -np.pi * slopes, atol=1e-12)
