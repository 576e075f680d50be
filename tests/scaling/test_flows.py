"""Flows in the continuum: against free fermions, a second program and the characters."""

import pickle
from collections import Counter
from itertools import combinations
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq
from scipy.special import gammaln

import tnlattice as tn
from tnlattice.lattice.notation import parse_scales
from tnlattice.lattice.rsos import model_of
from tnlattice.scaling import flow_ends
from tnlattice.solvers.tba import flows

A4, ISING = tn.RSOS("A4"), tn.RSOS("A3", 1)
SCALES = np.array([3.0, -1000, -4, 0, 1.5, 1000])


@pytest.fixture(scope="module")
def ising():
    return tn.boundary_flow(ISING, 1, parity=1, scales=SCALES, levels=5)


def test_the_ising_gaps_are_those_of_a_fermion_with_a_boundary_field(ising):
    for scale, gaps, errors in zip(SCALES.clip(-60, 60), ising.gaps, ising.gap_errors, strict=True):

        def phase(energy, n, scale=scale):
            return energy + np.arctan(2 * np.pi * energy * np.exp(-scale)) / np.pi - n + 0.5

        modes = [brentq(phase, 0, n, (n,), xtol=1e-15) for n in range(1, 7)]
        expected = sorted(sum(x) for count in (0, 2, 4) for x in combinations(modes, count))
        assert (np.abs(gaps - expected[:5]) <= errors).all() and errors.max() < 1e-9


def test_the_ising_g_function_is_a_gamma_function(ising):
    field = np.exp(SCALES[:5].clip(-60)) / (4 * np.pi)
    expected = np.sqrt(np.pi) * np.exp(field * np.log(field) - field - gammaln(field + 0.5))
    np.testing.assert_allclose(ising.g, [*expected, 0.5**0.5], rtol=0, atol=1e-10)
    np.testing.assert_allclose(ising.ground[[1, -1]], [1 / 24, -1 / 48], rtol=0, atol=1e-10)


def test_each_ising_curve_keeps_its_fermions(ising):
    """The mode n − 1 of the ultraviolet becomes n − ½, and the zero mode fills to an even count."""
    assert [(x.start, x.end) for x in ising.curves][:5] == [(0, 0), (1, 2), (2, 3), (3, 4), (3, 4)]
    for curve in ising.curves:
        (first, (start,)), (last, (end,)) = curve.ultraviolet, curve.infrared
        assert (first, last) == ((1, 2, 1), (1, 1, 0)) and curve.end == len(end) ** 2 / 2 + sum(end)
        np.testing.assert_allclose(curve.values[[1, -1]], [curve.start, curve.end], atol=1e-9)
        assert curve.start == len(start) * (len(start) - 1) / 2 + sum(start)
    values = np.sort([x.values for x in ising.curves], axis=0)
    np.testing.assert_allclose(values[:5].T, ising.gaps, rtol=0, atol=1e-10)


def test_a_flow_prints_plots_and_pickles(ising, tmp_path):
    assert "ultraviolet: 1,2,0, weights 1/16, g = 1.000000000" in repr(ising)
    assert repr(ising.curves).splitlines()[3].split() == [
        "1,2,1",
        "(1)",
        "1",
        "1,1,0",
        "(0",
        "0)",
        "2",
    ]
    ising.plot().savefig(tmp_path / "flow.png")
    upper, lower = (figure := Figure()).subplots(2)
    assert ising.plot([upper, lower]) is figure and len(upper.lines) == len(ising.curves)
    assert pickle.loads(pickle.dumps(ising)).to_xarray().identical(ising.to_xarray())
    with pytest.raises(tn.InputError, match="only a ring"):
        _ = ising.spins


def test_a_long_lattice_with_that_column_has_the_same_gaps(ising):
    size = 10**20 + 1
    column = 1, 1j * ISING.lam * (np.log(4.0 * size) - SCALES[0]) / np.pi
    found = tn.spectrum(tn.DoubleRow(ISING, size, right=tn.Boundary(1, [column])), 5)
    np.testing.assert_allclose(found.scaled_gaps, ising.gaps[0], rtol=0, atol=1e-10)


def test_a_state_that_ends_on_no_character_is_noticed(monkeypatch):
    def lowered(states, energies=flows.scaled_energies):
        return energies(states) - 0.2 * (states.labels == 1)

    monkeypatch.setattr(flows, "scaled_energies", lowered)
    with pytest.raises(tn.ConvergenceError, match="infrared characters"):
        tn.boundary_flow(ISING, 1, parity=1, scales=[0], levels=3)


# From a separate program that solves the same equations.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "gaps", "ratios"),
    [
        (
            {"right": "1,2,0", "column": 1},
            [0.722715428, 1.686643535, 2.034443193, 2.598720793, 2.672581680],
            [1.6180340, 1.6117841, 1.5222054, 1.4196315, 1.4142136],
        ),
        (
            {"column": 2, "parity": 1},
            [1.263025954, 2.244132370, 3.071551649, 3.237978095],
            [1.6180340, 1.6079099, 1.3317107, 1.0049493, 1.0000000],
        ),
    ],
)
def test_the_tricritical_ising_model(options, gaps, ratios):
    flow = tn.boundary_flow(A4, **options, scales=[-40, -5, 0, 5, 20], levels=len(gaps) + 1)
    np.testing.assert_allclose(flow.gaps[2, 1:], gaps, rtol=0, atol=1e-9)
    bare = model_of(A4).theory.g_factor((1, 3 - options["column"], 0))
    np.testing.assert_allclose(flow.g / bare, ratios, rtol=0, atol=6e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (A4, {"left": "R:2,1", "right": "NS:1,1", "column": 2}),
        (tn.RSOS("A5"), {"left": "f1", "column": 2}),
        (tn.RSOS("D4", 1), {"right": "1,2,0", "column": 1}),
    ],
)
def test_far_scales_give_the_two_characters(model, options):
    flow = tn.boundary_flow(model, **options, scales=[-1000, 1000], levels=3)
    ends = flow.ultraviolet, flow.infrared
    np.testing.assert_allclose(flow.gaps, [x.gaps for x in ends], rtol=0, atol=1e-9)
    np.testing.assert_allclose(flow.ground, [float(x.ground) for x in ends], rtol=0, atol=1e-9)


@pytest.mark.slow
def test_a_defect_flow_ends_at_the_kramers_wannier_defect():
    flow = tn.defect_flow(tn.RSOS("A4", 1), column=2, scales=[-1000, 0, 1000], levels=6)
    middle = np.repeat([0, 0.0569464, 0.3413439], 2)
    expected = [flow.ultraviolet.gaps, middle, flow.infrared.gaps]
    np.testing.assert_allclose(flow.gaps, expected, rtol=0, atol=6e-8)
    np.testing.assert_allclose(flow.g[::2], [(1 + 5**0.5) / 2, 2**0.5], rtol=0, atol=1e-10)


def test_the_list_holds_the_flows_of_feverati_pearce_and_ravanini(run):
    flows = run("flow A4 --json")["flows"]
    ends = {(x["ultraviolet_weights"], x["infrared_weights"]) for x in flows}
    published = [("1/10", "0"), ("1/10", "7/16"), ("3/5", "7/16"), ("3/5", "3/2")]
    assert {*published, ("3/80", "7/16"), ("3/80", "0 ⊕ 3/2")} <= ends
    names = {(x["ultraviolet_superconformal"], x["infrared_superconformal"]) for x in flows}
    assert ("R:1,2", "NS:1,1") in names


@pytest.mark.parametrize(("graph", "fusion"), [("A5", 2), ("A6", 3), ("D5", 1), ("E6", 2)])
def test_g_is_lower_in_the_infrared(graph, fusion):
    model = model_of(tn.RSOS(graph, fusion))
    for label, column in flow_ends.boundary_flows(model):
        ultraviolet, infrared = flow_ends.boundary_ends(model, [label], column)
        dimension = np.sin((column + 1) * model.lam) / np.sin(model.lam)
        assert infrared.g < ultraviolet.g == pytest.approx(dimension * model.theory.g_factor(label))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tn.boundary_flow(A4, 1), "take the column 2, or a right boundary"),
        (lambda: tn.boundary_flow(ISING, 1), "the parity 1"),
        (lambda: tn.boundary_flow(A4, 3), "from 1 to 2"),
        (lambda: tn.boundary_flow(A4, 2, scales=[0, np.inf]), "finite real"),
        (lambda: tn.boundary_flow(A4, 2, scales="0"), "finite real"),
        (lambda: tn.boundary_flow(A4, 2, scales=[[0], [1, 2]]), "finite real"),
        (lambda: tn.boundary_flow(A4, 2, levels=101), "1 to 100"),
        (lambda: tn.boundary_flow(A4, 2, right=tn.Coset(2, 1, 1, xi=0.1)), "must be conformal"),
        (lambda: tn.boundary_flow(tn.RSOS("A5"), 2, right="f1"), "coset, NS or Ramond"),
        (lambda: jax.jit(lambda x: tn.boundary_flow(A4, 2, scales=[x]))(0.0), "tn.spectrum"),
        (lambda: tn.defect_flow(A4, 1), "1,1,1  1,2,0"),
        (lambda: parse_scales("5:-5"), "cannot use"),
        (lambda: parse_scales("0,nan"), "cannot use"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(tn.InputError, match=message):
        call()


@pytest.mark.slow
def test_the_command(run, tmp_path):
    assert parse_scales("−1:1:0.5") == [-1, -0.5, 0, 0.5, 1] and parse_scales("2:0:-1") == [2, 1, 0]
    line = "flow A3 --fusion 1 --column 1 --scales -1000,1000 --levels 3 --json"
    stored = tmp_path / "flow.nc"
    for options in (f"--parity odd --plot {tmp_path}/a.png", f"--periodic --curves --out {stored}"):
        found = run(f"{line} {options}")
        np.testing.assert_allclose(
            found["gaps"], [found["ultraviolet"], found["infrared"]], atol=1e-9
        )
        np.testing.assert_allclose(found["g"], [found["ultraviolet_g"], found["infrared_g"]])
    assert (tmp_path / "a.png").exists() and "--column" in run("flow A4 --right 1,2,0", status=2)
    flow = tn.open_scan(stored)
    assert all(flow[x].values.tolist() == found[x] for x in ("gaps", "spins", "momenta"))
    assert flow["end"].values.tolist() == [x["end"] for x in found["curves"]]
    assert all(Path(run(f"{x} {stored}").strip()).exists() for x in ("plot", "export"))
    assert len(stored.with_suffix(".csv").read_text().splitlines()) == 1 + 2 * 3
    assert "one figure" in run(f"plot {stored} --level 1", status=2)


@pytest.mark.slow
def test_a_flow_between_two_columns_that_are_alike():
    """The two fuse into the vacuum alone, which leaves the flow of one column by itself."""
    model, options = tn.RSOS("A4", 1), {"scales": [0], "levels": 1}
    found = tn.boundary_flow(model, 2, left="2,2,0", right="2,1,1", **options)
    alone = tn.boundary_flow(tn.RSOS("A4"), 1, right="1,2,0", **options)
    assert found.ground == pytest.approx(alone.ground, abs=1e-9)
    found = tn.boundary_flow(model, 2, left="2,1,1", right="2,1,1", scales=[-1e3, 1e3], levels=3)
    np.testing.assert_allclose(found.gaps, [found.ultraviolet.gaps, found.infrared.gaps], atol=1e-9)


@pytest.mark.slow
def test_a_state_with_a_soft_mode_reaches_the_far_ultraviolet():
    """Far from the column, the two coarser bases lose one state of this flow."""
    flow = tn.boundary_flow(tn.RSOS("A5"), 2, right="2,1,1", scales=[-1000])
    np.testing.assert_allclose(flow.gaps[0], flow.ultraviolet.gaps, atol=1e-9)
    assert flow.ground[0] == pytest.approx(float(flow.ultraviolet.ground), abs=1e-9)


def test_weights_are_listed_in_the_order_of_their_labels(run):
    theory = tn.RSOS("A5").theory
    for flow in run("flow A5 --json")["flows"]:
        for end in ("ultraviolet", "infrared"):
            labels = [tuple(map(int, x.split(","))) for x in flow[end].split(" ⊕ ")]
            if theory.fixed_point not in labels:
                assert flow[f"{end}_weights"] == " ⊕ ".join(str(theory.weight(x)) for x in labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (tn.RSOS("A4", 1), {"column": 2, "seam": "2,2,0"}),
        (tn.RSOS("A5"), {"column": 2, "sublattice": "odd"}),  # with the zero mode
        (tn.RSOS("A5"), {"column": 2, "sublattice": "even"}),
    ],
)
def test_a_defect_flow_meets_both_tori(model, options):
    flow = tn.defect_flow(model, **options, scales=[-1000, 0, 1000], levels=5)
    ends = [float(x.ground) + x.gaps for x in (flow.ultraviolet, flow.infrared)]
    np.testing.assert_allclose((flow.gaps + flow.ground[:, None])[::2], ends, rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("right", "column"), [("1,2,0", 1), ("2,2,0", 2)])
def test_the_curves_of_the_tricritical_ising_model_map_the_characters(right, column):
    flow = tn.boundary_flow(A4, column, right=right, scales=[0], levels=9)
    coset = model_of(A4).coset
    for end, limit in ("ultraviolet", "start"), ("infrared", "end"):
        known, states = getattr(flow, end), [getattr(x, end) for x in flow.curves]
        assert len(set(states)) == len(states)
        found = Counter(
            (y.label, getattr(x, limit)) for x, y in zip(flow.curves, states, strict=True)
        )
        expected = {
            (field, round(float(exponent - known.ground), 14)): count
            for field, _ in known.content
            for exponent, count in coset.character(field).terms.items()
            if exponent - known.ground < known.gaps[-1] + 1e-9
        }
        assert {x: n for x, n in found.items() if x[1] < known.gaps[-1] + 1e-9} == expected


@pytest.mark.slow
def test_a_defect_flow_has_the_labels_of_a_long_ring():
    model, size = tn.RSOS("A4"), 10**15 + 1
    flow = tn.defect_flow(model, 2, scales=[0], levels=5, parity=1, sublattice="odd")
    seam = [(2, 1j * model.lam * np.log(4.0 * size) / np.pi)]
    ring = tn.spectrum(tn.Periodic(model, size, seam=seam, sublattice="odd"), 5)
    np.testing.assert_allclose(
        [flow.gaps[0], flow.spins[0]], [ring.scaled_gaps, ring.spins], atol=1e-6
    )
    np.testing.assert_allclose(np.cos(flow.momenta[0]), np.cos(ring.momenta))
    assert flow.charges[0].tolist() == ring.charges.tolist()
    np.testing.assert_allclose(
        np.sort([x.values[0] for x in flow.curves])[:5], flow.gaps[0], atol=1e-9
    )
