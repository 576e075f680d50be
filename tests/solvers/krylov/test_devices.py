from collections import Counter
from functools import partial
from itertools import groupby

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import tnlattice as tn
from tnlattice._matrices import Kind
from tnlattice.machine.rates import CPU, assuming
from tnlattice.solvers.krylov.backends import Device
from tnlattice.solvers.krylov.lapack import eigh, eigh_by_schur
from tnlattice.solvers.krylov.operand import Method, Operator, Point
from tnlattice.solvers.krylov.problem import Settings
from tnlattice.solvers.krylov.restarts import cycle, initial_state
from tnlattice.solvers.krylov.steps import Course, expand
from tnlattice.transfer.operators import matrix_of, row_of
from tnlattice.transfer.sectors import NestedSector, staggered

A4, A5 = tn.RSOS("A4"), tn.RSOS("A5")


def eigenvalues(operator, levels=10):
    return np.asarray(tn.spectrum(operator, levels).eigenvalues)


def exported(function, *arguments, lapack=False):
    # JAX does not promise that its eig call keeps its form between releases, so it must be waived.
    allowed = [
        jax.export.DisabledSafetyCheck.custom_call(name)
        for name in ("cuhybrid_eig_real", "cuhybrid_eig_comp")
    ]
    program = jax.export.export(
        jax.jit(function), platforms=["cuda"], disabled_checks=allowed * lapack
    )(*arguments)
    text = program.mlir_module()
    assert "stablehlo.dot_general" in text and "callback" not in text and "lapack_" not in text
    return text


def test_everything_lowers_for_cuda():
    operator = tn.DoubleRow(A4, 24, None, "2,1,1")
    (sector,) = matrix_of(operator).sectors
    exported(lambda d, x: d @ x, operator, jnp.ones(operator.dim))
    for symmetric in (True, False):
        settings = Settings(4, kind=Kind.SYMMETRIC if symmetric else Kind.GENERAL, lockstep=True)
        state = jax.eval_shape(lambda s=settings: initial_state(Device, sector.dim, float, s))
        text = exported(
            lambda w, x, s=settings: cycle(Device, w, s, x),
            Operator.of(Method(sector, settings), Point(row_of(operator).angles.flat()), np),
            state,
            lapack=not symmetric,
        )
        assert ("syevd" in text) == symmetric

    def gap(xi):
        return tn.spectrum(tn.DoubleRow(A4, 24, None, tn.Coset(2, 1, 1, xi=xi)), 2).scaled_gaps[1]

    assert "stablehlo.while" in exported(jax.grad(gap), 0.9, lapack=True)


@pytest.mark.parametrize("mu", [None, 1.3])
@pytest.mark.slow
def test_no_state_sized_array_passes_through_the_host(mu, monkeypatch, host_dim):
    """On a CPU JAX's transfer guard sees nothing, so the crossings themselves are watched."""
    import tracemalloc

    host_dim(0)
    operator, sizes = tn.DoubleRow(A4, 28, mu=mu), []
    expected = tn.spectrum(operator, 2, solver="krylov")
    array_type = type(jnp.ones(1))
    to_numpy, fetch, place = array_type.__array__, jax.device_get, jax.device_put

    def watched(function):
        def watcher(tree, *more, **options):
            sizes.extend(np.size(leaf) for leaf in jax.tree.leaves(tree))
            return function(tree, *more, **options)

        return watcher

    monkeypatch.setattr(array_type, "__array__", watched(to_numpy))
    monkeypatch.setattr(jax, "device_get", watched(fetch))
    monkeypatch.setattr(jax, "device_put", watched(place))
    # Weights are merged on the host; their size does not follow the state's.
    (sector,) = matrix_of(operator).sectors
    sides = [staggered(sector).prepare(row_of(operator).angles.flat(), np, x) for x in (0, 1)]
    monkeypatch.setattr(type(sector), "prepare", lambda *given: sides[given[-1]])
    tracemalloc.start()
    found = tn.spectrum(operator, 2, solver="krylov")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found.eigenvalues == expected.eigenvalues).all()
    assert 0 < max(sizes) < operator.dim / 10 and peak < 8 * operator.dim / 2


@pytest.mark.parametrize("mu", [None, 1.3])
@pytest.mark.slow
def test_on_a_card_a_solve_compiles_each_program_once(mu, as_a_card, compilations):
    operator = tn.DoubleRow(A4, 26, mu=mu)
    found = tn.spectrum(operator, 4, solver="krylov")
    names = Counter(x["fun_name"] for x in compilations)
    assert names["jit(_application)"] == 1 and set(names.values()) == {1, 6}
    with assuming(CPU):
        np.testing.assert_allclose(found.eigenvalues, tn.spectrum(operator, 4).eigenvalues, 1e-10)


def test_on_a_card_the_host_reads_once_in_a_round_of_steps(as_a_card, monkeypatch):
    events = []

    def logged(name, function):
        return lambda *x: events.append(name) or function(*x)

    monkeypatch.setattr(jax, "device_get", logged("read", jax.device_get))
    monkeypatch.setattr(Operator, "iterated", logged("step", Operator.iterated))
    assert tn.spectrum(tn.DoubleRow(A4, 16), 4).converged
    assert {len(list(x)) for name, x in groupby(events) if name == "step"} == {12}


def primitives(jaxpr):
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in equation.params.values():
            yield from primitives(inner) if hasattr(inner, "eqns") else ()


@pytest.mark.parametrize("kind", [Kind.SYMMETRIC, Kind.GENERAL])
def test_on_a_card_no_step_has_a_condition_for_the_host_to_test(kind):
    operator = tn.DoubleRow(A4, 16)
    sector = NestedSector(matrix_of(operator).sectors[0].network)

    def steps(settings):
        state = initial_state(Device, sector.dim, float, settings)
        course = Course(state.basis, state.search, np.False_, np.zeros(()))
        weights = Operator.of(Method(sector, settings), Point(row_of(operator).angles.flat()), np)
        sweep = course.first(jnp, len(state.rows.fresh))
        return expand(Device, weights, state.rows, course, sweep, settings)

    for on_card in (True, False):
        settings = Settings(4, kind=kind, lockstep=True, on_card=on_card)
        found = set(primitives(jax.make_jaxpr(partial(steps, settings))()))
        assert "scan" in found and found.isdisjoint({"while", "cond"}) == on_card


@pytest.mark.core
def test_hermitian_eigenvectors_without_cusolver():
    rng, solve = np.random.default_rng(0), jax.jit(eigh_by_schur)
    for _ in range(20):
        values = np.sort(rng.choice([0, 0, 1, 1 + 1e-12, -0.3, rng.normal()], 30))
        axes = np.linalg.qr(rng.normal(size=(30, 30)) + 1j * rng.normal(size=(30, 30)))[0]
        matrix = axes * values @ axes.conj().T
        found, vectors = solve(matrix)
        np.testing.assert_allclose(np.sort(found), values, atol=1e-13)
        np.testing.assert_allclose(matrix @ vectors, vectors * found, atol=1e-13)
        np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(30), atol=1e-14)


def test_on_a_card_a_complex_eigenproblem_goes_to_the_host():
    text = exported(lambda x: eigh(jnp, x), jnp.eye(30, dtype=complex), lapack=True)
    assert "cuhybrid_eig_comp" in text and "syevd" not in text
