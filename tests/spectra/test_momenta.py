"""The momenta of a ring, and its labels in predictions, scans and followed levels."""

from collections import Counter

import numpy as np
import pytest
from scans import scan_file

import tnlattice as tn
from tnlattice.solvers.choice import solve
from tnlattice.solvers.labels import with_labels
from tnlattice.solvers.protocol import Derivatives, Problem, Vectors
from tnlattice.spectra.labels import labelled
from tnlattice.transfer.operators import row_of

A4, GOLDEN = tn.RSOS("A4"), tn.RSOS("A4", 1)


def translation(operator):
    """(Pψ)(a_0, a_1, …) = ψ(a_1, a_2, …), from the heights alone."""
    paths = np.vstack(list(operator.paths().values()))[:, :-1]
    places = {tuple(x): n for n, x in enumerate(paths.tolist())}
    return [places[tuple(x)] for x in np.roll(paths, -1, axis=1).tolist()]


@pytest.mark.parametrize(
    "chain",
    [
        tn.Hamiltonian(GOLDEN, 12, periodic=True),
        tn.Hamiltonian(A4, 12, periodic=True, sublattice="odd"),
    ],
)
def test_the_golden_chain(chain):
    np.testing.assert_array_equal(tn.spectrum(chain, 4).momenta, [0, np.pi, 0, np.pi])


@pytest.mark.parametrize(
    "operator",
    [
        tn.Hamiltonian(GOLDEN, 12, periodic=True),
        tn.Periodic(A4, 7, u=0.2, sublattice="odd"),
        tn.Periodic(tn.RSOS("A5", 3), 4, u=0.1),
    ],
)
def test_a_momentum_is_the_angle_of_a_shift_of_the_heights(operator):
    charges = {tuple(x) for x in tn.spectrum(operator, 12).charges.tolist()}
    for charge in sorted(charges)[:2]:
        found = tn.spectrum(operator, 5, charge=charge, vectors=True)
        vectors, phases = np.asarray(found.eigenvectors), np.exp(1j * found.momenta)[:, None]
        np.testing.assert_allclose(vectors[:, translation(operator)], phases * vectors, atol=1e-8)
        assert (found.momenta > -np.pi).all() and (found.momenta <= np.pi).all()


@pytest.mark.parametrize(
    ("model", "options"),
    [(GOLDEN, {}), (A4, {"sublattice": "even", "parity": 1}), (GOLDEN, {"seam": "2,2,0"})],
)
def test_a_long_ring_has_the_predicted_labels(model, options):
    def listed(gaps, of):
        rounded = (np.round(x.tolist(), 6).tolist() for x in (gaps, of.spins, np.cos(of.momenta)))
        return Counter(zip(*rounded, map(tuple, of.charges.tolist()), strict=True))

    limit, ring = tn.predict(model, periodic=True, levels=20, **options), dict(options)
    found = tn.spectrum(tn.Periodic(model, 10**24 + ring.pop("parity", 0), **ring), 4)
    assert listed(found.scaled_gaps, found) <= listed(limit.gaps, limit)


def test_a_seam_that_is_one_more_face_has_the_momenta_of_the_longer_ring():
    ours = tn.spectrum(tn.Periodic(GOLDEN, 9, u=0.2, seam=[(1, 0.0)]), 12)
    longer = tn.spectrum(tn.Periodic(GOLDEN, 10, u=0.2), 12)
    np.testing.assert_allclose(ours.momenta, longer.momenta, atol=1e-9)


def test_labels_go_with_the_branches_of_a_derivative():
    problem = Problem(row_of(tn.Periodic(A4, 8, sublattice="odd")), 6, vectors=True)
    found = with_labels(problem.row, solve(problem, "krylov").found)
    branches = found._replace(
        labels=None,
        states=Vectors(found.vectors[[0, 1, 2, 3, 5, 4]]),
        of_energies=Derivatives(np.arange(6.0)[:, None], None),
    )
    assert labelled(problem, "krylov", branches).spins[4:].tolist() == [-1, 1]


def test_the_predicted_labels_of_the_golden_chain():
    limit = tn.predict(A4, periodic=True, sublattice="odd", levels=8)
    np.testing.assert_allclose(limit.gaps, [0, 3 / 40, 1 / 5, 7 / 8, 43 / 40, 43 / 40, 1.2, 1.2])
    assert limit.spins.tolist() == [0, 0, 0, 0, 1, -1, 0, 1]
    assert limit.charges[:, 0].tolist() == [1, 2, 2, 1, 2, 2, 2, 2]
    assert (limit.momenta / np.pi).tolist() == [0, 1, 0, 1, 1, 1, 0, 0]


def test_followed_levels_keep_their_labels():
    def ring(u):
        return tn.Periodic(A4, 8, u=u * A4.lam, sublattice="odd")

    flow = tn.follow(ring, [0.5, 0.4, 0.5, 0.6], 6)
    first = tn.spectrum(ring(0.5), 6)
    for name in ("spins", "charges", "momenta"):
        np.testing.assert_allclose(getattr(flow, name), [getattr(first, name)] * 4)
    # Below u = λ/2 an eigenvalue turns the way of its spin, and above it the other way.
    turns = np.sign(np.round(np.angle(flow.eigenvalues**2), 9))
    np.testing.assert_array_equal(turns, np.outer([0, 1, 0, -1], first.spins))


def test_a_scan_stores_the_labels(tmp_path):
    text = 'model="A4"\nlevels=5\nperiodic=true\nsublattice="odd"\n[scan]\nsize=[8,1e6]'
    stored = tn.run_scan(scan_file(tmp_path, text), tmp_path / "out.nc")
    assert stored["solver"].values.tolist() == ["krylov", "tba"]
    for size in stored["size"].values:
        own = stored.sel(size=size)
        assert own["spins"].values.tolist() == [0, 0, 0, 0, 1]
        assert own["charges_s"].values.tolist() == [1, 2, 2, 1, 2]
        assert own["charges_s_bar"].values.tolist() == [1, 2, 2, 1, 2]
        np.testing.assert_allclose(own["momenta"] / np.pi, [0, 1, 0, 1, 2 / size - 1], atol=1e-14)


def test_the_json_of_a_ring(run):
    found = run("spectrum A4 --periodic --sublattice odd --size 8 --levels 4 --json")
    assert found["momenta"] == found["predicted_momenta"] == [0, np.pi, 0, np.pi]
    assert found["charges"] == found["predicted_charges"]
    assert found["spins"] == found["predicted_spins"]


@pytest.mark.parametrize(
    "make",
    [
        lambda: tn.spectrum(tn.DoubleRow(A4, 4), 1),
        lambda: tn.spectrum(tn.Periodic(A4, 4, row=1), 1),
        lambda: tn.follow(lambda u: tn.DoubleRow(A4, 4, u=u), [0.2], 1),
        lambda: tn.predict(A4),
    ],
)
def test_only_a_ring_has_momenta(make):
    result = make()
    assert "momenta" not in result.to_xarray()
    with pytest.raises(tn.InputError, match="ring"):
        _ = result.momenta
