"""What JAX cannot trace says so, and names what it can."""

import jax
import pytest

import tnlattice as tn

A4 = tn.RSOS("A4")


def end(xi):
    return tn.Coset(2, 1, 1, xi=xi)


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
@pytest.mark.parametrize(
    "call",
    [
        lambda x: tn.extrapolate(A4, u=x),
        lambda x: tn.extrapolate(A4, right=end(x)),
        lambda x: tn.follow(lambda u: tn.DoubleRow(A4, 4, u=u), [x]),
        lambda x: tn.follow(lambda u: tn.DoubleRow(A4, 4, right=end(x), u=u), [0.2]),
        lambda x: tn.identify(x),
        lambda x: tn.g_factor(A4, end(x)),
        lambda x: tn.predict(A4, periodic=True, seam=[(2, x)]),
        lambda x: tn.run_scan(x, "out.nc"),
        lambda x: tn.bulk_free_energy(A4, x),
        lambda x: tn.checks.yang_baxter(A4, x),
        lambda x: tn.checks.inversion(A4, 0.1, face=lambda u, *levels: A4.face(u + x, *levels)),
        lambda x: tn.DoubleRow(A4, 2, u=x).matvec([1.0]),
        lambda x: A4.theory.character((1, 1, 0))(x),
    ],
)
def test_functions(transform, call):
    with pytest.raises(tn.InputError, match=r"cannot be traced.*tn\.spectrum"):
        transform(call)(0.3)


@pytest.mark.parametrize(
    "name", ["spins", "charges", "momenta", "heights", "entanglement", "to_xarray"]
)
def test_members_of_a_spectrum(name):
    found = tn.spectrum(tn.Periodic(A4, 4), 2, vectors=True)
    with pytest.raises(tn.InputError, match=rf"Spectrum\.{name} cannot be traced"):
        jax.jit(lambda x: getattr(x, name)())(found)
