"""Dual numbers against JAX's own derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tnlattice._duals import analytic, slope

FUNCTIONS = {
    "rational": lambda xp, z: (1 - z**2) / (z + 3) * -z[::-1] + 2 / z,
    "elementary": lambda xp, z: xp.log(xp.sin(z) + xp.cos(z) * xp.sqrt(z)) * xp.exp(xp.sinh(z)),
    "inverse": lambda xp, z: xp.arctanh(z / 4).reshape(1, 3) @ np.arange(6.0).reshape(3, 2),
    "joined": lambda xp, z: xp.concatenate([z, np.ones(2), xp.where(np.arange(3) > 0, z * z, 1)]),
    "reduced": lambda xp, z: (z[:, None] * z - z[0] * z[1]).prod(axis=1) + z.real.sum(axis=0),
    "constant": lambda xp, z: xp.ones(2),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_first_and_mixed_derivatives(name):
    z, first, second = np.random.default_rng(0).uniform(0.2, 1, (3, 3, 2)) @ [1, 1j]

    def of_numpy(z):
        return slope(lambda y: FUNCTIONS[name](np, y), (z, first))

    @jax.jit
    def expected(z):
        def once(z):
            return jax.jvp(lambda y: FUNCTIONS[name](jnp, y), (z,), (first,))[1]

        return jax.jvp(once, (z,), (second,))

    np.testing.assert_allclose([of_numpy(z), slope(of_numpy, (z, second))], expected(z), atol=1e-12)


def test_a_function_with_known_derivatives():
    def doubling(z):
        return analytic(lambda y, order: 2**order * np.exp(2 * y), z, 0)

    z, one = np.array([0.3]), np.ones(1)
    assert slope(lambda y: slope(doubling, (y, one)), (z, one)) == pytest.approx(4 * np.exp(0.6))


@pytest.mark.parametrize("run", [lambda x: x, jax.jit], ids=["numpy", "jax"])
def test_each_argument_has_its_own_direction_or_stays(run):
    def rate(x, y, z):
        return slope(lambda x, y, z: x * y * z**2, (x, np.ones(1)), (y, None), (z, np.full(1, 2j)))

    x, y, z = np.array([2 + 1j]), np.array([3.0]), np.array([5.0])
    assert run(rate)(x, y, z) == pytest.approx(y * z**2 + 4j * x * y * z)
