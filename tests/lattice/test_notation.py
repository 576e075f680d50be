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
