import pytest

import tnlattice as tn
from tnlattice.lattice.rsos import model_of
from tnlattice.lattice.summands import standard_boundaries, terms_of

A4, A5, A7 = tn.RSOS("A4"), tn.RSOS("A5"), tn.RSOS("A7")


def vacuum_partners(model):
    on_sublattice = [
        x
        for x in standard_boundaries(model_of(model))
        if isinstance(x, tn.FixedPoint) or (x.r + x.s + terms_of(model_of(model), x)[0].l) % 2 == 0
    ]
    return [(model, x) for x in on_sublattice if not isinstance(x, tn.Ramond)]


@pytest.mark.parametrize(
    ("model", "boundary"),
    vacuum_partners(A4) + vacuum_partners(A5),
    ids=lambda x: getattr(x, "graph", str(x)),
)
def test_identification_names_every_boundary(model, boundary):
    found = tn.identify(
        tn.extrapolate(model, range(4, 19 if model == A4 else 15), None, boundary, levels=6)
    )
    assert str(boundary) in found.boundaries and not found.ambiguous


def test_identification_of_an_unlabelled_boundary_and_of_poor_data():
    hidden = tn.Boundary(2, [(1, 2.3 * A4.lam)])
    data = tn.extrapolate(A4, range(8, 21), None, hidden, levels=5)
    assert data.prediction is None and "2,2,0" in tn.identify(data).boundaries
    poor = tn.identify(tn.extrapolate(tn.RSOS("A6"), range(2, 9), "2,2,0", "2,2,0"))
    assert poor.ambiguous and "cannot tell" in repr(poor)
