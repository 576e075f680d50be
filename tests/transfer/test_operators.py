import differential
import jax
import numpy as np
import pytest

import tnlattice as tn
from tnlattice._matrices import Kind
from tnlattice.lattice.relations import Weights
from tnlattice.transfer import sectors
from tnlattice.transfer.operators import matrix_of, row_of

A4, A5, D4 = tn.RSOS("A4"), tn.RSOS("A5"), tn.RSOS("D4")
slow = pytest.mark.slow


def matrix(operator, transposed=False):
    """The dense matrix by the NumPy route, which compiles nothing."""
    from scipy.linalg import block_diag

    return block_diag(*differential.blocks(operator, transposed))


BUILDERS = [
    lambda **x: tn.DoubleRow(A4, 8, "2,1,1", "2,2,2", **x),
    lambda **x: tn.DoubleRow(A4, 5, "NS~:2,2", "1,2,1", u=0.2, mu=1.1, **x),
    lambda **x: tn.DoubleRow(A5, 4, "f1", tn.Coset(2, 2, 0, xi=1 + 0.5j), **x),
    lambda **x: tn.DoubleRow(A5, 1, "1,3,0", "1,3,0", row=3, **x),
    lambda **x: tn.DoubleRow(D4, 3, "1,2,0", "2,1,0", u=0.2, **x),
    lambda **x: tn.Periodic(A5, 5, u=0.2, **x),
    lambda **x: tn.Periodic(D4, 1, u=0.2, **x),
    lambda **x: tn.Periodic(D4, 4, u=0.2 + 0.1j, **x),
    lambda **x: tn.Periodic(D4, 4, u=0.2, row=1, **x),
]


@pytest.mark.parametrize("build", BUILDERS)
def test_masked_and_blocked_agree(build):
    blocked, masked = build(), build(method="masked")
    expected = np.asarray(masked.dense())
    assert np.abs(expected).max() > 0.1
    for found in (
        blocked.dense(),
        matrix(blocked),
        matrix(blocked, True).T,
        matrix(masked, True).T,
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("seed", [0, 1, 3, 4, *(pytest.param(n, marks=slow) for n in (2, 5))])
def test_any_cuts_give_the_same_matrix(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    model, size = [(A4, 9), (A5, 6), (tn.RSOS("D5"), 6)][seed % 3]
    cuts = (0, *sorted(rng.choice(range(1, size), 3, replace=False).tolist()), size)
    monkeypatch.setattr(sectors, "best_cuts", lambda *_: cuts)
    monkeypatch.setattr("tnlattice.transfer.matrix.sectors_of", sectors.sectors_of.__wrapped__)
    options = [{"u": rng.uniform(), "method": "blocked"}]
    options.append(options[0] | {"method": "masked"})
    if seed < 3:
        pair = [tn.DoubleRow(model, size, "1,3,0", "1,1,0", mu=0.7, **x) for x in options]
    else:
        pair = [tn.Periodic(model, size, sublattice="odd", **x) for x in options]
    np.testing.assert_allclose(*map(matrix, pair), atol=1e-12)


def test_the_boundary_tensors_make_the_same_operator():
    literal = Weights(A5, None, 0.8).double_rows("NS~:2,2", "f2", 2, [(0.2, 2)])[0]
    ours = matrix(tn.DoubleRow(A5, 2, "NS~:2,2", "f2", u=0.2, mu=0.8))
    traces = [[np.trace(np.linalg.matrix_power(x, n)) for n in (1, 2, 3)] for x in (literal, ours)]
    np.testing.assert_allclose(*traces, rtol=1e-11)


@pytest.mark.parametrize("seed", range(4))
def test_double_rows_commute_and_are_crossing_symmetric(seed):
    u, v, mu, xi = np.random.default_rng(seed).uniform(-1, 1, 4)
    ends = [("2,1,1", tn.Coset(2, 2, 0, xi=xi)), ("f2", tn.NS(2, 2, xi=xi))][seed % 2]

    def row(argument, level=2):
        found = matrix(tn.DoubleRow(A5, 4, *ends, u=argument, mu=mu, row=level))
        return found / np.abs(found).max()

    for other in (row(v), row(v, 4 if seed % 2 else 1)):
        np.testing.assert_allclose(row(u) @ other, other @ row(u), atol=1e-12)
    np.testing.assert_allclose(row(u), row(mu - A5.lam - u), atol=1e-12)
    assert np.abs(row(u) - row(v)).max() > 1e-3


def test_the_claimed_symmetry_is_the_true_one():
    operators = [build() for build in BUILDERS[:3]] + [
        tn.DoubleRow(A4, 6, "NS:1,1", "NS:2,2"),
        tn.DoubleRow(A5, 4, "2,2,0", "2,3,1", row=3, u=0.1),
        tn.DoubleRow(A4, 6, mu=2.01 * A4.lam),
        tn.DoubleRow(tn.RSOS("E6", 4), 2, "2,3,0", "1,2,0"),
        tn.Periodic(A5, 5),
        tn.Periodic(A5, 5, u=0.1),
        tn.Periodic(D4, 4, u=0.1 + 0.3j, row=1),
        tn.DoubleRow(A5, 4, "2,2,0", "2,3,1", u=0.1 + 0.2j),
        tn.Hamiltonian(A4, 6, "2,1,1", "NS:2,2"),
        tn.Hamiltonian(D4, 4, periodic=True),
    ]
    for operator in operators:
        kinds = [x.network.kind(row_of(operator).angles) for x in matrix_of(operator).sectors]
        for block, kind in zip(differential.blocks(operator), kinds, strict=True):
            block, adjoint = (x / np.abs(block).max() for x in (block, block.conj().T))
            assert (kind is Kind.SYMMETRIC) == np.allclose(block, adjoint, 0, 1e-12), operator
            assert kind is Kind.GENERAL or np.allclose(block @ adjoint, adjoint @ block, 0, 1e-12)


@pytest.mark.parametrize(
    "ends", [("1,1,0", "1,1,0"), ("1,1,2", "2,1,1"), ("NS~:1,1", "NS:2,2"), ("f1", "1,3,0"), None]
)
def test_the_hamiltonian_is_the_logarithmic_derivative(ends):
    def row(u):
        return matrix(tn.DoubleRow(A5, 3, *ends, u=u) if ends else tn.Periodic(A5, 4, u=u))

    step = 1e-5
    expected = -np.linalg.solve(row(0), row(step) - row(-step)) / (2 * step) / (2 if ends else 1)
    chain = tn.Hamiltonian(A5, 3, *ends) if ends else tn.Hamiltonian(A5, 4, periodic=True)
    np.testing.assert_allclose(chain.dense(), expected, atol=2e-6)


def test_the_golden_chain():
    """At p = 1 the bulk is Σ (cos λ − e_j)/sin λ, with e_j the Temperley–Lieb generators."""
    model, size = tn.RSOS("A4", 1), 8
    chain = tn.Hamiltonian(model, size, periodic=True)
    paths = chain.paths()["all"][:, :-1]
    psi, expected = np.sin(paths * model.lam), size * np.cos(model.lam) * np.eye(chain.dim)
    for j in range(size):
        root = np.sqrt(psi[:, j] / psi[:, j - 1]) * (paths[:, j - 1] == paths[:, (j + 1) % size])
        rest = np.delete(paths, j, axis=1)
        expected -= np.outer(root, root) * (rest[:, None] == rest).all(axis=2)
    np.testing.assert_allclose(matrix(chain), expected / np.sin(model.lam), atol=1e-12)


def test_operators_are_pytrees_and_new_angles_do_not_recompile():
    traces = []

    @jax.jit
    def apply(operator, vector):
        traces.append(1)
        return operator @ vector

    for xi in (0.9, 1.0):
        operator = tn.DoubleRow(A4, 7, None, tn.Coset(2, 1, 1, xi=xi))
        vector = np.arange(operator.dim, dtype=np.float32)
        found = apply(operator, vector)
        np.testing.assert_allclose(found, matrix(operator) @ vector, rtol=1e-13)
        np.testing.assert_allclose(jax.jit(lambda x, d=operator: d @ x)(vector), found, rtol=1e-13)
        np.testing.assert_allclose(operator @ vector, found, rtol=1e-13)
    assert len(traces) == 1 and found.dtype == np.float64


def test_dimensions_are_exact_far_past_64_bits():
    previous, current = 0, 1
    for _ in range(198):
        previous, current = current, previous + current
    assert tn.DoubleRow(A4, 200).dim == current
    assert tn.DoubleRow(A4, 40).dim == 63_245_986


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tn.RSOS("B4"), "unknown graph"),
        (lambda: tn.RSOS("A4", 3), "from 1 to 2"),
        (lambda: tn.RSOS("A4", 2.0), "whole number"),
        (lambda: tn.DoubleRow("A4", 4), "tn.RSOS"),
        (lambda: tn.DoubleRow(A4, 0), "at least 1"),
        (lambda: tn.DoubleRow(A4, 4, "3,1,0"), "r of boundary 3,1,0 on A4"),
        (lambda: tn.DoubleRow(A4, 4, "NS~:1,9"), "from 1 to 4"),
        (lambda: tn.DoubleRow(A4, 4, "1,1,3"), "from 0 to 2"),
        (lambda: tn.DoubleRow(A4, 4, "f1"), "A5, A7"),
        (lambda: tn.DoubleRow(A5, 4, "f1", row=1), "even"),
        (lambda: tn.DoubleRow(tn.RSOS("A4", 1), 4, "NS:1,1"), "fusion level 2"),
        (lambda: tn.DoubleRow(A4, 4, u=np.nan), "finite"),
        (lambda: tn.DoubleRow(A4, 4, mu=[1, 2]), "vmap"),
        (lambda: tn.DoubleRow(A4, 4, None, "1,2,0"), "different sublattices"),
        (lambda: tn.DoubleRow(tn.RSOS("A4", 1), 99), "try size 100"),
        (lambda: tn.DoubleRow(A4, 4) @ np.ones(3), "length 2"),
        (lambda: tn.DoubleRow(A4, 4, "NS:1,1", u=1.5 * A4.lam).dense(), "pole"),
        (lambda: tn.Periodic(tn.RSOS("A4", 1), 4, sublattice="odd"), "odd level"),
        (lambda: tn.Boundary(1, [2]), "pairs"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(tn.InputError, match=message):
        build()
