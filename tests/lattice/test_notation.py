import numpy as np
import pytest

import tnlattice as tn
from tnlattice.lattice.notation import parse_angle, parse_sizes


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.3", 0.3),
        ("2.5λ", 5),
        ("5lambda/2", 5),
        ("5/2*Λ", 5),
        ("pi/10", np.pi / 10),
        ("−0.5 lam", -1),
        ("0.8i", 0.8j),
        ("1e-1", 0.1),
        ("2.2λ + 0.5iλ", 4.4 + 1j),
        ("\\lambda", 2),
        ("𝜆/2", 1),
    ],
)
def test_angles(text, value):
    assert parse_angle(text, 2.0) == pytest.approx(value)


@pytest.mark.parametrize(
    "text", ["", "1,5", "1 5", "1/2λ", "λ2", "1/0", "1e999", "2½", "2**3", "__import__('os')", "1+"]
)
def test_unreadable_or_ambiguous_angles(text):
    with pytest.raises(tn.InputError):
        parse_angle(text, 2.0)


def test_sizes_include_their_end():
    assert parse_sizes("4:8:2") == parse_sizes("4, 6, 8") == [4, 6, 8]


def test_sizes_spaced_by_a_factor_keep_their_parity():
    assert (
        parse_sizes("1e3:1e6:x10")
        == parse_sizes("1000 : 10^6 : ×10")
        == [10**n for n in (3, 4, 5, 6)]
    )
    assert parse_sizes("11:60:x1.5") == [11, 17, 25, 37, 55]
    assert parse_sizes("2:8:x1.1") == [2, 4, 6, 8]


@pytest.mark.parametrize(
    "text", ["10:100:x1", "10:100:x0.5", "10:100:x", "0:100:x2", "4:8:2:1", "4:8:0", "1:1e30:x1.01"]
)
def test_sizes_that_cannot_be_listed(text):
    with pytest.raises(tn.InputError, match="cannot use the sizes"):
        parse_sizes(text)
