"""Bulk flows, against results that owe nothing to the T-system solver."""

from functools import cache, partial

import bulk
import numpy as np
import pytest
from scipy.special import gamma

import tnlattice as tn

ISING, TRICRITICAL = tn.RSOS("A3", 1), tn.RSOS("A4", 1)
SMALL, LARGE = 1e-6, 1e3


@cache
def tricritical(massless):
    lengths = [1, SMALL, 1e-3, 0.1, 40, LARGE]
    return tn.bulk_flow(TRICRITICAL, lengths, levels=7, massless=massless, spin=0)


def assert_covered(found, expected, errors, slack=1e-12):
    assert (np.abs(found - expected) <= errors + slack).all() and np.max(errors) < 1e-9


# From a separate program, to ten decimals: the start, the two values at mR = 1, the massless end.
TABLE = np.array(
    [
        [-7 / 120, -0.0381826520, -0.0514997811, -1 / 24],
        [1 / 60, 0.0017375310, 0.0491781420, 1 / 12],
        [17 / 120, 0.0512097188, 0.2888206002, 23 / 24],
        [49 / 60, 0.9135461316, 0.8795542897, 25 / 12],
        [137 / 120, 1.1164774921, 1.3372554406, 95 / 24],
        [121 / 60, 1.9495003000, 2.2344051637, 73 / 12],
        [257 / 120, 2.1476837059, 2.1295040054, 71 / 24],
    ]
)


@pytest.mark.parametrize("massless", [False, True])
def test_the_tricritical_ising_levels_of_a_separate_program(massless):
    flow = tricritical(massless)
    assert_covered(flow.energies[0], np.sort(TABLE[:, 1 + massless]), flow.errors[0], 6e-11)
    np.testing.assert_allclose(flow.ultraviolet.energies, TABLE[:, 0], atol=1e-15)
    assert not flow.spins.any()


def test_a_curve_keeps_its_state_through_crossings():
    curves = tricritical(True).curves
    found = [[x.start, x.values[0], x.end] for x in curves[:7]]
    np.testing.assert_allclose(found, TABLE[:, [0, 2, 3]], rtol=0, atol=1e-9)
    assert [y.label for y in curves[2].ultraviolet + curves[2].infrared] == [(1, 2, 1)] * 2 + [
        (1, 3, 0)
    ] * 2
    # The Ising model's free fermions, whose modes are n + ½ in the Neveu–Schwarz sector.
    for curve in (x for x in curves if x.infrared[0].label[1] != 2):
        numbers = [x.quantum_numbers[0] for x in curve.infrared]
        assert curve.end == pytest.approx(sum(len(x) ** 2 / 2 + sum(x) for x in numbers) - 1 / 24)


@pytest.mark.parametrize(
    ("graph", "right", "expected"),
    [
        ("A3", "1,1,0", [-0.0030325735, 2.1440217776]),
        ("A4", "1,1,0", [-0.0035857786, 2.1592278175, 3.1445920738]),
        ("A4", "2,1,1", [0.5716558628, 1.4906016920, 2.4696161876]),
    ],
)
def test_the_strips_of_a_separate_program(graph, right, expected):
    flow = tn.bulk_flow(tn.RSOS(graph, 1), [0.5], levels=len(expected), right=right)
    assert_covered(flow.energies[0], expected, flow.errors[0], 6e-11)
    assert flow.central_charge[0] == -24 * flow.energies[0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("massless", [False, True])
def test_thirty_ising_levels_on_the_ring_are_free_fermions(massless):
    """The other sign of the coupling is the disordered phase, which has one vacuum."""
    flow = tn.bulk_flow(ISING, [SMALL, 0.3, 6, 40, LARGE], levels=30, massless=massless)
    for n, length in enumerate(flow.lengths):
        energies, spins = np.transpose(bulk.ising_ring(length, massless)[:60])
        assert_covered(flow.energies[n], energies[:30], flow.errors[n])
        is_same = np.abs(flow.energies[n, :, None] - energies) < 1e-9
        assert (is_same & (flow.spins[n, :, None] == spins)).any(axis=1).all()
        above, below = (bulk.ising_ring(length * np.exp(x), massless)[:30] for x in (1e-5, -1e-5))
        expected = (np.array(above) - below)[:, 0] / 2e-5
        np.testing.assert_allclose(flow.slopes[n], expected, rtol=1e-7, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("left", "levels"),
    [
        ("1,1,0", partial(bulk.ising_strip, parity=0)),
        ("1,3,0", partial(bulk.ising_strip, parity=1)),
        ("1,2,1", bulk.ising_fixed_and_free),
    ],
)
def test_thirty_ising_levels_on_the_strip_are_free_fermions(left, levels):
    flow = tn.bulk_flow(ISING, [SMALL, 0.3, 6, 40, LARGE], levels=30, left=left)
    assert_covered(flow.energies, [levels(x)[:30] for x in flow.lengths], flow.errors)


@pytest.mark.slow
def test_a_boundary_without_a_field_binds_a_state():
    """A boundary field would shift the levels like (mR)^(2/5). The bulk's has twice that power."""
    flow = tn.bulk_flow(TRICRITICAL, [SMALL, 30, 40, LARGE], levels=2, right="1,2,1")
    shifts = flow.energies[0] - flow.ultraviolet.energies
    assert np.abs(shifts).max() < SMALL**0.8 and abs(flow.slopes[0, 0] / shifts[0] - 0.8) < 0.02
    bound = flow.lengths[1:] / np.pi / np.sqrt(2)
    assert_covered(flow.energies[1:, 0], bound, flow.errors[1:, 0], 1e-11)
    assert [x.infrared for x in flow.curves[:2]] == [((), True), ((1,), False)]


@pytest.mark.parametrize("massless", [False, True])
def test_c_is_that_of_the_logarithmic_tba(massless):
    flow = tricritical(massless)
    expected = [bulk.effective_charge(5, 1, x, massless) for x in flow.lengths]
    assert_covered(flow.central_charge / 12, np.divide(expected, 12), flow.errors[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("graph", "p", "massless", "zero_modes"),
    [("A5", 2, False, 1), ("D4", 2, True, 2), ("A5", 3, True, 0), ("A6", 2, True, 0)],
)
def test_larger_models_and_their_supersymmetric_ground_states(graph, p, massless, zero_modes):
    model = tn.RSOS(graph, p)
    flow = tn.bulk_flow(model, [0.05, 2], levels=1 + 2 * zero_modes, massless=massless)
    expected = [bulk.effective_charge(model.coxeter, p, x, massless) for x in flow.lengths]
    assert_covered(flow.central_charge / 12, np.divide(expected, 12), flow.errors[:, 0])
    assert (np.abs(flow.energies) <= flow.errors).sum(axis=1).tolist() == [zero_modes] * 2


def test_the_expansion_in_the_ultraviolet():
    """The massless flow alone has a bulk energy. The next term, (mR)^(12/5), is odd in the sign."""
    length, charges = 1e-3, [tricritical(x).central_charge[2] for x in (False, True)]
    misses = charges - (0.7 - 0.395358518894 * length**1.6 + np.array([0, 1.5 / np.pi]) * length**2)
    assert np.abs(misses).max() < length**2.4 and abs(misses.mean()) < 0.1 * length**3.2


def test_the_expansion_in_the_massless_infrared():
    """The two terms are 3e-4 and 4e-7 here. The next is of the order (mR)^−6."""
    length = tricritical(True).lengths[4]
    series = 0.5 + np.pi / (6 * length**2) + np.pi**2 / (9 * length**4)
    assert abs(tricritical(True).central_charge[4] - series) < 200 / length**6


def test_the_first_order_slopes_are_the_structure_constants():
    """Of the field (1, 3, 0) with the five lowest. The second order cancels between the signs."""
    constant = 2 / 3 * np.sqrt(gamma(0.8) * gamma(0.4) ** 3 / (gamma(0.2) * gamma(0.6) ** 3))
    shifts = 2 * np.pi * bulk.coupling(5) * (1e-3 / (2 * np.pi)) ** 0.8 * constant
    slopes = (tricritical(True).slopes - tricritical(False).slopes)[2, :5] / 2
    np.testing.assert_allclose(slopes / (0.8 * shifts), [0, 1 / 4, 1, 0, 1], atol=1e-3)


def test_two_kinks_have_the_bethe_yang_energies():
    flow = tricritical(False)
    for n in 4, 5:
        expected = [0, 0, 0, *bulk.two_kinks(5, flow.lengths[n], 2)[:4]]
        assert_covered(flow.energies[n], expected, flow.errors[n], 1e-11)
    assert flow.infrared.energies.tolist() == [0] * 3 + [2] * 4
    assert flow.infrared.momenta[3:] == [(-0.5, 0.5)] * 2 + [(-1, 1)] * 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "weight"), [("1,1,0", "2,1,1", 7 / 16), ("2,2,0", "1,2,1", 1 / 16)]
)
def test_a_staggered_row_tends_to_the_same_levels(first, second, weight):
    """With θ = iΘ on all faces, 2mR = 4N e^(−πΘ). At x = Θ + δ the row weighs ER/π by e^(−πδ).

    Beyond the faces lies a conformal copy of the same boundary, which it weighs by e^(πδ).
    """
    sizes, lam, delta, s, found = np.arange(14, 25, 2), TRICRITICAL.lam, 0.25, int(first[2]), []
    for size in sizes.tolist():
        theta = np.log(4 * size) / np.pi
        mu = lam * (1 - 2j * theta)
        right = tn.Boundary(s, [(s - 1, (np.pi / 2 - (s - 1) * lam + mu) / 2)])  # its θ is g/4
        row = tn.DoubleRow(
            TRICRITICAL, size, right=right, u=mu / 2 + 1j * lam * (theta + delta), mu=mu
        )
        gaps = np.real(tn.spectrum(row, 3, solver="krylov").gaps[1:])
        found.append(gaps * size * np.exp(np.pi * delta) / (2 * np.pi))
    (ground, excited), (other, _) = (
        tn.bulk_flow(TRICRITICAL, [0.5], levels=2, right=x).energies[0] for x in (first, second)
    )
    expected = np.sort([excited, other + weight * np.exp(2 * np.pi * delta)]) - ground
    np.testing.assert_allclose(np.polyfit(1 / sizes, found, 4)[-1], expected, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_five_kinks_on_a_strip():
    """Their holes make the next t_q a hundred times its plateau, and the damping must follow."""
    flow = tn.bulk_flow(tn.RSOS("A7", 1), [LARGE], levels=1, right="6,1,1")
    kinetic = np.hypot(np.arange(1, 6), mass := LARGE / np.pi).sum() - 5 * mass
    assert flow.energies[0, 0] - 5 * mass == pytest.approx(kinetic, rel=0.01)


@pytest.mark.slow
def test_the_slopes_of_slow_kinks_on_a_strip_are_differences_of_their_levels():
    """A neighbouring t_q nearly vanishes beside their holes, so their rows magnify rounding."""
    step = 0.01
    lengths = LARGE * np.exp(step * np.arange(-4, 1))
    flow = tn.bulk_flow(tn.RSOS("A5", 1), lengths, levels=10, right="2,2,0")
    expected = np.array([1, -8, 0, 8, -1]) @ flow.energies / (12 * step)
    np.testing.assert_allclose(flow.slopes[2], expected, rtol=0, atol=1e-6)
