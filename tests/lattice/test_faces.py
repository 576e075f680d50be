from itertools import product

import jax
import numpy as np
import paper
import pytest

import tnlattice as tn
from tnlattice import checks


def ring_spectrum(faces):
    """Of a ring of three different faces, whose spectrum no gauge can change."""
    matrix = np.einsum("abBA,bcCB,caAC->ABCabc", *faces).reshape(len(faces[0]) ** 3, -1)
    return np.array([np.trace(np.linalg.matrix_power(matrix, n)) for n in range(1, 7)])


@pytest.mark.parametrize(
    ("g", "p", "q"), [(5, 2, 2), (6, 2, 2), (7, 2, 2), (7, 1, 1), (7, 3, 2), (8, 3, 3)]
)
def test_closed_form_weights_are_ours_up_to_gauge(g, p, q):
    model, arguments = tn.RSOS(f"A{g - 1}", 1), (0.13, 0.31, -0.22)
    ours = [model.face(u, p, q) for u in arguments]
    theirs = [paper.closed_form(g, p, q, u) for u in arguments]
    where = np.abs(ours[0]) > 1e-12
    assert (where == (np.abs(theirs[0]) > 1e-12)).all()
    ratios = np.array([x[where] / y[where] for x, y in zip(theirs, ours, strict=True)])
    np.testing.assert_allclose(
        ratios / ratios[:, :1], (ratios / ratios[:, :1])[[0, 0, 0]], rtol=1e-10
    )
    # The ratio must be g(a,b) h(b,c) / (g(d,c) h(a,d)) times a constant.
    a, b, c, d = np.nonzero(where)
    pair = np.eye((g - 1) ** 2).reshape(g - 1, g - 1, -1)
    design = np.c_[pair[a, b] - pair[d, c], pair[b, c] - pair[a, d], np.ones(len(a))]
    logs = np.log(np.abs(ratios[0]))
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, logs)[0], logs, atol=1e-10)
    if p == q == 2:
        np.testing.assert_allclose(ring_spectrum(theirs), ring_spectrum(ours), rtol=1e-9)


def test_the_printed_face_weight_breaks_yang_baxter():
    def residual(printed):
        return checks.yang_baxter(
            tn.RSOS("A5"), 0.2, 0.5, face=lambda u, p, q: paper.closed_form(6, p, q, u, printed)
        )

    assert residual(False) < 1e-13 and residual(True) > 0.1


@pytest.mark.parametrize(
    ("graph", "k", "p"), [("A5", 2, 2), ("A6", 3, 2), ("D4", 2, 2), ("E6", 2, 3)]
)
def test_faces_are_fused_blocks_of_elementary_ones(graph, k, p):
    """Traces of the raw block between Jones–Wenzl projectors need no choice of basis."""
    model, u = tn.RSOS(graph, 1), 0.37
    lam, step = model.lam, model.adjacency()
    psi = np.abs(np.linalg.eigh(step)[1][:, -1])
    paths = [(a,) for a in range(len(step))]
    for _ in range(k + p):
        paths = [(*x, b) for x in paths for b in np.flatnonzero(step[x[-1]])]
    paths, eye = np.array(paths), np.eye(len(paths))

    def elementary(i, x):
        others = (np.delete(paths, i, 1)[:, None] == np.delete(paths, i, 1)).all(axis=2)
        root = np.sqrt(psi[paths[:, i]] / psi[paths[:, i - 1]]) * (
            paths[:, i - 1] == paths[:, i + 1]
        )
        return (np.sin(lam - x) * eye + np.sin(x) * others * np.outer(root, root)) / np.sin(lam)

    block = eye
    for first, strands in ((0, p), (p, k)):
        for n in range(1, strands):  # Wenzl's recursion; the face at u = λ is the monoid
            block = (
                block
                - np.sin(n * lam)
                / np.sin((n + 1) * lam)
                * block
                @ elementary(first + n, lam)
                @ block
            )
    for up, right in product(range(p), range(k)):
        argument = u + (up + right - k + 1) * lam
        block = elementary(p - up + right, argument) @ block * np.sin(lam) / np.sin(lam - argument)
    half = np.arange(abs(k - p) + 2, k + p + 1, 2) * lam / 2
    block = block * np.prod(np.sin(half - u + (k - p) * lam / 2) / np.sin(half))
    face = model.face(u, k, p)
    squares = (face**2).sum(axis=tuple(range(4, face.ndim)))
    at = np.eye(len(step))
    found = np.einsum(
        "xy,ya,yb,xc,yd->abcd",
        block**2,
        at[paths[:, p]],
        at[paths[:, -1]],
        at[paths[:, k]],
        at[paths[:, 0]],
        optimize=True,
    )
    np.testing.assert_allclose(squares, found, atol=1e-11)


def test_faces_are_masked_by_the_adjacency_and_start_at_the_identity():
    model = tn.RSOS("A5")
    step = model.adjacency()
    assert (step == tn.cft.fused_adjacency("A5", 3)).all()
    mask = np.einsum("ab,bc,cd,da->abcd", *[step] * 4)
    assert ((np.abs(model.face(0.3)) > 1e-13) == mask).all()
    np.testing.assert_allclose(model.face(0), mask * np.eye(5)[:, None, :, None], atol=1e-14)
    slope = (model.face(1e-6) - model.face(-1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jacfwd(model.face)(0.0), slope, atol=1e-8)


def test_boundary_tensors_can_be_traced():
    model = tn.RSOS("A4")
    traced = jax.jit(lambda xi: model.boundary(tn.NS(2, 2, xi=xi), 0.2, side="left"))(1.1)
    np.testing.assert_allclose(
        traced, model.boundary(tn.NS(2, 2, xi=1.1), 0.2, side="left"), atol=1e-13
    )
    vacuum = model.boundary("1,1,0", 0.2)
    assert np.argwhere(vacuum).tolist() == [[0, 0, 2, 0, 0]]


def normalised(matrix):
    moduli = np.sort(np.abs(np.linalg.eigvals(matrix)))[::-1]
    return moduli[:8] / moduli[0]


@pytest.mark.parametrize(
    ("g", "label"),
    [(5, "2,2,0"), (5, "1,2,1"), (6, "2,3,1"), (6, "1,3,2"), (5, "NS:2,2"), (6, "NS:3,3")],
)
def test_the_literal_boundary_with_its_braid_seam_has_our_spectrum(g, label):
    model, size = tn.RSOS(f"A{g - 1}"), 6
    lam, u = model.lam, 0.3 * model.lam
    r, s, l = [*map(int, label.removeprefix("NS:").split(",")), 0][:3]
    fused = [(r + l - 1, (2.5 - l) * lam)] * (r + l > 1) + [(s - 1, 18j)]
    operator = tn.DoubleRow(model, size, None, label, u=u)
    ours, start = np.asarray(operator.dense()), 0
    for dim, inner in zip(operator.sectors.values(), ([], [(2, -lam / 2)]), strict=False):
        literal = paper.double_row(g, [(2, 0)] * size + fused + inner, u)
        assert len(literal) == dim
        block = ours[start : start + dim, start : start + dim]
        np.testing.assert_allclose(normalised(literal), normalised(block), atol=1e-9)
        start += dim
