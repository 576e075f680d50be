"""Refusals give advice that works, failures can be flagged, and long work is logged."""

import logging
import pickle
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scans import scan_file

import tnlattice as tn
from tnlattice._errors import Remedy, diagnosis_of
from tnlattice.solvers.choice import choose
from tnlattice.solvers.protocol import Problem
from tnlattice.transfer.operators import row_of

A4 = tn.RSOS("A4")


class Request(NamedTuple):
    solver: str
    size: int
    ring: bool
    xi: float
    vectors: bool
    order: int
    levels: int = 2

    def run(self):
        def energy(x):
            if self.ring:
                operator = tn.Periodic(A4, self.size, u=x / 4)
            else:
                operator = tn.DoubleRow(A4, self.size, right=tn.Coset(2, 1, 1, xi=x))
            options = {"solver": self.solver, "vectors": self.vectors, "accuracy": 1e-2}
            return tn.spectrum(operator, self.levels, **options).energies[0]

        return [energy, jax.grad(energy), jax.hessian(energy)][self.order](self.xi * A4.lam)


def as_advised(request, remedy):
    """The requests that a reader would make of one remedy."""
    lesser = {
        "leave out vectors=True": {"vectors": False},
        "ask for first derivatives only": {"order": 1},
        "ask for at most 1 level(s)": {"levels": 1},
    }
    for step in remedy.steps:
        request = request._replace(**lesser[step])
    request = request._replace(size=remedy.largest_size or request.size)
    return [request._replace(solver=x) for x in remedy.solvers or [request.solver]]


@pytest.mark.parametrize(
    "seed", [pytest.param(n, marks=[pytest.mark.slow] * (n > 1)) for n in range(16)]
)
def test_the_advice_of_a_refusal_works(seed, monkeypatch):
    monkeypatch.setenv("TNLATTICE_MEMORY_GB", "0.012")  # so that the largest sizes are quick
    rng, diagnosis = np.random.default_rng(seed), None
    while not diagnosis:
        request = Request(
            solver=str(rng.choice(["auto", "krylov", "tba", "mps"])),
            size=int(rng.choice([8, 40, 10**6])),
            ring=rng.random() < 0.3,
            xi=rng.choice([1.5, 1.4]),
            vectors=rng.random() < 0.4,
            order=rng.choice([0, 0, 1, 2]),
        )
        try:
            assert np.isfinite(request.run())
        except (tn.InputError, tn.TooLargeError) as error:
            diagnosis = diagnosis_of(error)
    assert diagnosis.remedies
    for remedy in diagnosis.remedies:
        for advised in as_advised(request, remedy):
            assert advised != request and np.isfinite(advised.run()), diagnosis


def test_a_command_gives_its_advice_as_flags(run):
    assert "--solver krylov" in run("spectrum A4 --size 8 --periodic --solver mps", 2)
    assert "--solver mps" in run("spectrum A4 --size 8 --max-bond 9", 2)


def test_an_error_keeps_its_remedies_on_the_way_from_another_process():
    with pytest.raises(tn.TooLargeError) as caught:
        tn.spectrum(tn.DoubleRow(A4, 200), solver="krylov")
    pytest.importorskip("tblib.pickling_support").install(caught.value)  # as Dask does
    sent = pickle.loads(pickle.dumps(caught.value))
    assert str(sent) == str(caught.value) and diagnosis_of(sent) == diagnosis_of(caught.value)
    other, smaller = diagnosis_of(sent).remedies
    assert other == Remedy(solvers=("tba", "mps"))
    assert 'use solver="tba" or solver="mps"' in str(sent)
    assert f'solver="krylov" the largest size that fits is {smaller.largest_size}' in str(sent)


def test_a_scan_that_no_point_could_do_is_refused_at_once(tmp_path, run):
    scan = scan_file(tmp_path, 'model="A4"\nsolver="mps"\nperiodic=true\n[scan]\nsize=8')
    with pytest.raises(tn.InputError, match=r'no rings.*solver="krylov"'):
        tn.run_scan(scan, tmp_path / "out.nc")
    assert not (tmp_path / "out.nc").exists()
    assert 'solver="krylov"' in run(f"run {scan}", 2)


@pytest.mark.parametrize("solver", ["auto", "krylov", "tba", "mps"])
@pytest.mark.parametrize(
    "operator",
    [
        tn.Hamiltonian(A4, 12, right=tn.Coset(2, 1, 1, xi=A4.lam + 1e-13)),
        tn.Hamiltonian(A4, 10**6, right=tn.Coset(2, 1, 1, xi=A4.lam)),
        tn.DoubleRow(A4, 12, right="NS:1,1", u=1.5 * A4.lam),
    ],
    ids=range(3),
)
def test_a_pole_is_refused_or_flagged(operator, solver):
    with pytest.raises(tn.InputError, match="pole"):
        tn.spectrum(operator, 3, solver=solver)
    found = tn.spectrum(operator, 3, solver=solver, strict=False)
    assert not found.converged and np.isnan(found.energies).all() and "NOT CONVERGED" in str(found)


def test_weights_that_overflow_are_flagged_too():
    operator = tn.DoubleRow(A4, 8, right=tn.Coset(2, 1, 1, xi=1000j))
    assert not tn.spectrum(operator, 3, strict=False).converged


def test_an_accuracy_that_is_missed_shows_under_every_transformation():
    def gap(u):
        return tn.spectrum(tn.DoubleRow(A4, 8, u=u), 2, accuracy=1e-12).scaled_gaps[1]

    # So near u = 0 the gaps are small against the rounding of the eigenvalues.
    for function in (gap, jax.grad(gap)):
        with pytest.raises(tn.ConvergenceError, match="good to"):
            function(1e-4)
    assert np.isnan(jax.jit(gap)(1e-4))


def test_the_log_is_silent_unless_asked_for(run, caplog):
    line = "spectrum A4 --size 1e6 --levels 2"
    assert "krylov declines" in run(f"{line} --verbose") and "declines" not in run(line)
    with caplog.at_level(logging.INFO, "tnlattice"):
        tn.spectrum(tn.DoubleRow(A4, 8), 2)
    assert "solver krylov" in caplog.text and "sector 0" in caplog.text


@pytest.mark.parametrize(
    ("operator", "solver"),
    [
        (tn.DoubleRow(A4, 16), "krylov"),
        (tn.DoubleRow(A4, 32), "tba"),
        (tn.Hamiltonian(tn.RSOS("E6", 3), 10, "6,1,2", "2,5,0"), "krylov"),
    ],
    ids=str,
)
def test_auto_takes_the_quicker_solver(operator, solver):
    assert choose(Problem(row_of(operator), 10), "auto").solver.name == solver


@pytest.mark.parametrize("solver", ["auto", "krylov", "tba"])
def test_a_solver_works_harder_for_an_accuracy(solver):
    found = tn.spectrum(tn.DoubleRow(A4, 22, right="2,1,1"), accuracy=1e-11, solver=solver)
    assert found.gap_errors.max() <= 1e-11


def test_a_tolerance_is_honoured_or_refused():
    strip = tn.DoubleRow(A4, 1000)
    assert tn.spectrum(strip, 4, tolerance=1e-12).residuals.max() <= 1e-12
    assert tn.spectrum(strip, 4).residuals.max() > 1e-12
    with pytest.raises(tn.ConvergenceError, match="above the tolerance"):
        tn.spectrum(strip, 2, tolerance=1e-17)
    with pytest.raises(tn.InputError, match="no tolerance"):
        tn.spectrum(tn.DoubleRow(A4, 40), 2, solver="mps", tolerance=1e-10)
