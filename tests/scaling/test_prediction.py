import numpy as np

import tnlattice as tn
from tnlattice.lattice.rsos import model_of
from tnlattice.scaling.prediction import prediction_for
from tnlattice.transfer.operators import row_of

A4, A5, A7 = tn.RSOS("A4"), tn.RSOS("A5"), tn.RSOS("A7")


def test_modular_invariants_commute_with_s_and_t():
    for graph in ("A5", "D4", "D5", "D6", "D7", "E6", "E7", "E8"):
        diagram = model_of(tn.RSOS(graph, 1)).graph
        g, counts = diagram.coxeter, diagram.modular_invariant()
        s = np.arange(1, g)
        for generator in (
            np.sin(np.pi * np.outer(s, s) / g),
            np.diag(np.exp(0.5j * np.pi * s**2 / g)),
        ):
            np.testing.assert_allclose(generator @ counts, counts @ generator, atol=1e-12)
        exponents = np.repeat(s, np.diag(counts))
        np.testing.assert_allclose(
            np.sort(2 * np.cos(np.pi * exponents / g)),
            np.linalg.eigvalsh(diagram.edges(1)),
            atol=1e-12,
        )


def test_lattice_multiplicities():
    theory = tn.cft.SuperconformalTheory(5)
    model = tn.RSOS("A6")
    for left, right, factor in [
        (("NS", 2, 2), ("NS", 3, 3), 2),
        (("NS", 2, 2), ("R", 2, 3), 2),
        (("R", 2, 1), ("R", 2, 3), 1),
    ]:
        labels = ["{}:{},{}".format(*field) for field in (left, right)]
        assert tn.predict(model, *labels).series == theory.cylinder(left, right) * factor
    assert tn.predict(A4, parity="odd").content == tn.predict(A4, None, "1,1,2").content
    assert tn.predict(A4, None, "NS~:1,3", levels=4).signs.tolist() == [1, -1, 1, -1]


def test_predictions_are_left_out_where_none_applies():
    lam = A4.lam
    for operator in (
        tn.DoubleRow(A4, 4, mu=2.1 * lam),
        tn.DoubleRow(A4, 4, u=1.2 * lam),
        tn.DoubleRow(A4, 4, u=0.3 + 0.1j),
        tn.DoubleRow(A4, 4, None, tn.Coset(2, 1, 1, xi=lam)),
        tn.DoubleRow(A4, 4, row=1),
        tn.Periodic(A4, 4, seam=[(2, lam)]),
    ):
        assert prediction_for(row_of(operator), 3) is None
    general = tn.DoubleRow(
        A4, 4, tn.Coset(1, 1, 0, xi=0.1), tn.Boundary(1, [(2, 1.5 * lam)]), u=0.1
    )
    assert prediction_for(row_of(general), 3).content == {((2, 1, 1), 1): 1}
