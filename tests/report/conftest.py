import pytest

import tnlattice as tn


@pytest.fixture(scope="package")
def limits():
    return tn.extrapolate(tn.RSOS("A4"), range(6, 13), right="2,1,1", levels=3)


@pytest.fixture(scope="package")
def flow():
    def row(xi):
        return tn.DoubleRow(tn.RSOS("A4"), 4, right=tn.Coset(2, 1, 1, xi=xi), u=0.3)

    return tn.follow(row, [0.9, 0.9 + 0.01j], 2)
