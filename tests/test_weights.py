from itertools import product

import jax
import numpy as np
import paper
import pytest

import tnlattice as tn
from tnlattice import checks
from tnlattice.lattice.boundaries import standard_boundaries, with_xi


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


MODELS = (
    [(f"A{n}", 2) for n in range(4, 8)]
    + [(g, p) for g in ("D4", "D5", "E6") for p in (1, 2)]
    + [("A6", 3)]
)


@pytest.mark.parametrize(("graph", "fusion"), MODELS)
def test_identities_hold_at_random_parameters(graph, fusion):
    model, rng = tn.RSOS(graph, fusion), np.random.default_rng(len(graph) + ord(graph[1]) + fusion)
    u, v = rng.uniform(-1, 1, 2)
    levels = tuple(rng.integers(1, 4, 3))
    residuals = [
        checks.yang_baxter(model, u, v),
        checks.yang_baxter(model, u + 0.3j, v, levels=levels),
        checks.inversion(model, u),
        checks.inversion(model, u, levels=levels[:2]),
        checks.braid_limit(model, u),
        checks.braid_limit(model, u, column=levels[0]),
    ]
    kinds = {}
    for boundary in rng.permutation(np.array(standard_boundaries(model), dtype=object)):
        if 1 < getattr(boundary, "r", 2) < 4:
            kinds[
                type(boundary), getattr(boundary, "l", None), getattr(boundary, "which", None)
            ] = boundary
    chosen = [
        x if isinstance(x, tn.FixedPoint) else with_xi(x, rng.uniform(-2, 2))
        for x in kinds.values()
    ]
    for boundary in [*chosen, tn.Boundary(2, [(1, 0.4 + 0.2j), (1, -0.3)])]:
        u, v, mu = rng.uniform(-1, 1, 3)
        residuals += [
            checks.reflection(model, boundary, u, v, side=side, mu=mu) for side in ("left", "right")
        ]
        partner = (
            boundary
            if isinstance(boundary, tn.FixedPoint)
            else tn.Coset(2, 1, 0, xi=rng.uniform(-2, 2))
        )
        for left in (partner, tn.Coset(2, 2, 0, xi=0.7)):
            try:
                residuals.append(checks.commutation(model, left, boundary, u, v, mu=mu, size=2))
                residuals.append(checks.crossing(model, left, boundary, u, mu=mu, size=2))
                break
            except tn.InputError as error:
                assert "no path" in str(error)
        else:
            pytest.fail(f"nothing joins {boundary}")
    assert max(residuals) < 1e-11


def test_rows_of_different_levels_reflect_and_commute():
    model = tn.RSOS("A5")
    for side in ("left", "right"):
        assert checks.reflection(model, "NS:2,2", 0.2, 0.5, side=side, mu=0.9, rows=(1, 3)) < 1e-12
    assert checks.commutation(model, "2,2,0", "2,3,1", 0.2, 0.5, mu=0.9, rows=(1, 3)) < 1e-12


def test_edges_that_change_sign_when_reversed():
    from tnlattice.lattice.fusion import reversal_signs

    model = tn.RSOS("E6", 1)
    assert reversal_signs(model._diagram, 4).min() == -1
    assert checks.yang_baxter(model, 0.2, 0.5, levels=(4, 1, 2)) < 1e-12
    assert checks.reflection(model, "2,3,0", 0.2, 0.5, rows=(4, 1)) < 1e-12


def test_high_fusion_levels_keep_their_digits():
    for graph, level in (("A30", 28), ("D16", 27), ("E8", 27), ("A16", 7)):
        assert checks.inversion(tn.RSOS(graph, level), 0.05) < 1e-11


def test_every_check_fails_on_a_perturbed_face():
    model = tn.RSOS("A5")

    def face(u, column, row):
        weights = model.face(u, column, row)
        weights[2, 2, 0, 2] *= 1.001
        return weights

    ends = "2,2,0", "2,3,1"
    residuals = [
        checks.yang_baxter(model, 0.2, 0.5, face=face),
        checks.inversion(model, 0.2, face=face),
        checks.braid_limit(model, 0.2, face=face),
        checks.reflection(model, ends[0], 0.2, 0.5, face=face),
        checks.reflection(model, ends[0], 0.2, 0.5, side="left", face=face),
        checks.commutation(model, *ends, 0.2, 0.5, face=face),
        checks.crossing(model, *ends, 0.2, face=face),
    ]
    assert min(residuals) > 1e-6


@pytest.mark.parametrize("side", ["left", "right"])
def test_boundary_checks_take_a_users_weight_and_fail_on_a_perturbed_one(side):
    model = tn.RSOS("A5")

    def residuals(factor):
        def boundary(u):
            weights = model.boundary("2,2,0", u, side=side)[:, 0, :, :, 0]
            weights[2, 0, 2] *= factor
            return weights

        ends = (boundary, "2,3,1")[:: 1 if side == "left" else -1]
        return [
            checks.reflection(model, boundary, 0.2, 0.5, side=side),
            checks.commutation(model, *ends, 0.2, 0.5),
            checks.crossing(model, *ends, 0.2),
        ]

    assert max(residuals(1)) < 1e-12 and min(residuals(1.001)) > 1e-6


def test_the_reflection_equation_needs_both_spectral_parameters():
    model = tn.RSOS("A5")
    assert checks.reflection(model, lambda _: model.boundary("2,2,0", 0.2), 0.2, 0.5) > 1e-2


def test_fixed_points_split_only_at_their_own_xi():
    model, mu = tn.RSOS("A7"), 0.9

    def mixing(xi):
        weights = model.boundary(tn.Coset(3, 4, 1, xi=xi), 0.2, mu=mu)
        return np.abs(weights[0::4, :, :, 2::4]).max()

    assert mixing((mu + model.lam) / 2) < 1e-13 and mixing(1.5 * model.lam) > 1e-3


def test_useless_weights_are_refused():
    model = tn.RSOS("A4")
    for face, message in [
        (lambda *_: np.zeros((4,) * 4), "vanish"),
        (lambda *_: np.ones((3, 3)), "shape"),
    ]:
        with pytest.raises(tn.InputError, match=message):
            checks.yang_baxter(model, 0.1, 0.2, face=face)
