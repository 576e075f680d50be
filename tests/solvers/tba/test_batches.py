"""Many points at once: on the device, in any order, and followed through crossings."""

from functools import partial

import jax
import jax.export
import numpy as np
import pytest

import tnlattice as tn
from tnlattice.machine.compiling import PROGRAMS
from tnlattice.solvers.tba import batches, bulk_flows, device, solver
from tnlattice.solvers.tba.solving import continuation
from tnlattice.solvers.tba.states import routes

A4, LANES = tn.RSOS("A4"), device.lanes_program


def operator(xi, size=10**6):
    return tn.DoubleRow(A4, size, right=tn.Coset(2, 1, 1, xi=xi * A4.lam))


def gaps(xi):
    return tn.spectrum(operator(xi), 3).scaled_gaps


@pytest.fixture
def programs(monkeypatch, as_a_card):
    """Takes the CPU for a card, and lists the arguments of the program that carries the states."""
    calls = []

    def program(*arguments, original=device.lanes_program):
        calls.append(arguments)
        return original(*arguments)

    monkeypatch.setattr(device, "lanes_program", program)
    return calls


@pytest.fixture
def on_host(monkeypatch):
    """The rows that were solved one by one."""
    rows = []

    def levels_of(row, *rest, original=solver.levels_of):
        rows.append(row)
        return original(row, *rest)

    monkeypatch.setattr(solver, "levels_of", levels_of)
    return rows


def with_slopes(xi, mu):
    def levels(xi, mu):
        right = tn.Coset(2, 1, 1, xi=xi * A4.lam)
        found = tn.spectrum(tn.DoubleRow(A4, 10**6, right=right, mu=mu * A4.lam), 3)
        both = jax.numpy.append(found.scaled_gaps, found.energies[0] / 10**6)
        return both, (both, found.gap_errors)

    return jax.jacfwd(levels, (0, 1), has_aux=True)(xi, mu)


@pytest.mark.slow
def test_the_device_gives_what_the_host_gives(programs, on_host):
    """At three anchors, one of them with a tower of bound states."""
    xi, mu = np.array([[1.13, 1.25, 1.37, 1.55, 1.6, 0.9, 0.95], [2.13, 2.25, 2.13, 1.9, 2, 2, 2]])
    slopes, (levels, errors) = jax.vmap(with_slopes)(xi, mu)
    assert not on_host and errors.max() < 1e-9
    assert len({(x[0], *map(np.shape, x[1])) for x in programs}) == 1
    for n in range(len(xi)):
        own_slopes, (own, _) = with_slopes(xi[n], mu[n])
        np.testing.assert_allclose(levels[n], own, rtol=0, atol=1e-11)
        np.testing.assert_allclose([x[n] for x in slopes], own_slopes, rtol=0, atol=1e-9)


@pytest.mark.slow
def test_a_ring_with_a_complex_seam_on_the_device(programs, on_host):
    def solved(xi):
        found = tn.spectrum(tn.Periodic(tn.RSOS("A3", 1), 1001, seam=[(1, xi)]), 3)
        return found.scaled_gaps, found.energies, found._found.labels.spins

    points = np.array([0.15, 0.2]) + 0.2j
    found = jax.vmap(solved)(points)
    assert programs and not on_host
    np.testing.assert_allclose([x[1] for x in found], solved(points[1]), rtol=1e-13, atol=1e-10)


@pytest.mark.slow
def test_the_lengths_of_a_bulk_flow_are_a_batch(programs, monkeypatch):
    def flow():
        return tn.bulk_flow(tn.RSOS("A3", 1), [0.9, 1, 1.2, 30, 33], levels=3)

    with monkeypatch.context() as patch:
        patch.setattr(bulk_flows, "refined", lambda *_, **__: pytest.fail("left to the host"))
        found = flow()
    assert len({(x[0], *map(np.shape, x[1])) for x in programs}) <= 2  # one for each twist
    monkeypatch.setattr(bulk_flows, "room_for", lambda *_: None)
    np.testing.assert_allclose(found.energies, (host := flow()).energies, rtol=0, atol=1e-10)
    np.testing.assert_allclose(found.slopes, host.slopes, rtol=0, atol=1e-8)


@pytest.mark.parametrize("fault", ["far", "incomplete", "imprecise"])
@pytest.mark.slow
def test_a_point_that_fails_a_check_goes_back_to_the_host(programs, on_host, monkeypatch, fault):
    def spoilt(*arguments, original=device.lanes_program):
        lanes, is_moved = original(*arguments), arguments[-1].any(axis=1)
        if fault == "far":
            return lanes._replace(is_near=lanes.is_near & ~is_moved)
        return lanes._replace(reading=lanes.reading._replace(errors=1e-9 * is_moved))

    if fault == "incomplete":
        monkeypatch.setattr(batches, "floor", lambda *_: 0.0)
    else:
        monkeypatch.setattr(device, "lanes_program", spoilt)
    points = np.array([1.15, 1.2])
    found = jax.vmap(gaps)(points)
    assert len(on_host) == 1 + (fault == "incomplete")
    np.testing.assert_allclose(found, [gaps(x) for x in points], rtol=0, atol=1e-11)


def test_the_program_lowers_for_cuda(programs, monkeypatch):
    def stop(key, make, original=PROGRAMS.get):
        return pytest.fail("stop") if programs else original(key, make)

    with monkeypatch.context() as patch, pytest.raises(pytest.fail.Exception, match="stop"):
        patch.setattr(PROGRAMS, "get", stop)
        jax.vmap(gaps)(np.array([1.15, 1.2]))
    form, *arrays = programs[0]
    lanes = jax.jit(partial(LANES.__wrapped__, form))
    text = jax.export.export(lanes, platforms=["cuda"])(*arrays).mlir_module()
    assert "dot_general" in text and ("cholesky" in text or "potrf" in text)
    assert "callback" not in text and "lapack_" not in text


def test_a_callback_keeps_off_the_device(programs):
    points = np.array([1.15, 1.2])
    np.testing.assert_allclose(jax.jit(jax.vmap(gaps))(points)[1], gaps(1.2), atol=1e-11)
    assert not programs


def test_the_order_and_the_batches_change_no_digit():
    points = np.random.default_rng(0).uniform(1.1, 1.9, 4)
    routes.forget()
    together = jax.vmap(jax.vmap(gaps))(points.reshape(2, 2)).reshape(4, 3)
    for n in (3, 0):
        routes.forget()
        np.testing.assert_allclose(gaps(points[n]), together[n], rtol=3e-16)  # one last division


def test_a_neighbour_takes_one_step(monkeypatch):
    def flowing(eta):
        return tn.spectrum(tn.DoubleRow(A4, 10**6 + 1, right=tn.Coset(1, 1, 2, xi=1j * eta)), 2)

    def counted(*arguments, original=continuation.solved):
        steps.append(arguments)
        return original(*arguments)

    steps = []
    monkeypatch.setattr(continuation, "solved", counted)
    routes.forget()
    flowing(4.49 * A4.lam)
    alone = len(steps)
    flowing(4.52 * A4.lam)
    assert alone > 10 and len(steps) == alone + 1


@pytest.mark.parametrize(
    ("build", "values"),
    [
        # Through a pole of the weights, where two towers change places.
        (lambda x: operator(x, 20), np.linspace(1.045, 0.955, 10)),
        (
            lambda x: tn.DoubleRow(A4, 19, right=tn.NS(2, 2, xi=x * A4.lam)),
            np.linspace(2.5, 2.2, 4),
        ),
    ],
    ids=["pole", "direct sum"],
)
@pytest.mark.slow
def test_it_follows_levels_as_their_eigenvectors_do(build, values):
    ours, exact = (tn.follow(build, values, 2, solver=x) for x in ("tba", "krylov"))
    assert (ours.overlaps == 1).all()
    np.testing.assert_allclose(ours.eigenvalues, exact.eigenvalues, rtol=1e-9)


def test_a_size_that_is_too_small_at_one_point_is_followed_by_eigenvectors():
    def build(y):
        return tn.DoubleRow(A4, 21, right=tn.Coset(1, 1, 2, xi=1j * y))

    values = np.linspace(0.3, 1.3, 6)
    ours, exact = (tn.follow(build, values, 2, solver=x) for x in ("tba", "krylov"))
    np.testing.assert_allclose(ours.overlaps, exact.overlaps)


def test_at_a_million_faces_a_column_is_followed_into_the_sea():
    def build(eta):
        return tn.DoubleRow(A4, 10**6, right=tn.Boundary(2, [(1, A4.lam * (0.5 + 1j * eta))]))

    flow = tn.follow(build, [7, 5, 3], 3)
    np.testing.assert_allclose(
        flow.scaled_gaps[-1], tn.spectrum(build(3), 3).scaled_gaps, atol=1e-9
    )


def test_at_a_million_faces_two_towers_cross_at_a_pole():
    flow = tn.follow(operator, 1 + np.array([3e-7, -3e-7]), 2)
    assert flow.ranks[0].tolist() == [0, 1] and flow.ranks[1].tolist() != [0, 1]
    # Within a tower nothing happens at the pole.
    assert np.ptp(flow.scaled_gaps[:, 1] - flow.scaled_gaps[:, 0]) < 1e-6
