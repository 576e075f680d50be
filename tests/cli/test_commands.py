import numpy as np
import pytest
import reference


@pytest.mark.core
def test_spectrum_as_json_and_as_a_table(run):
    found = run("spectrum A4 --size 13 --right 1,1,2 --xi-right 0.8iλ --json")
    moduli = np.hypot(*np.transpose(found["eigenvalues"]))
    np.testing.assert_allclose(
        moduli / moduli[0], reference.CASES["general"][3]["moduli"], atol=1e-10
    )
    np.testing.assert_allclose(found["energies"], -np.log(moduli))
    assert found["dim"] == 233 and max(found["residuals"]) < 1e-10 and "predicted_gaps" not in found
    assert run("spectrum a4 --size 10 --right r:2,1 --levels 4 --json")["predicted_gaps"] == [
        0,
        1,
        2,
        3,
    ]
    assert "3/2" in run("spectrum A4 --size 8 --left NS:1,1 --right NS:1,1")
    assert "predicted" not in run("spectrum A4 --size 8 --mu 2.5lam")
    assert "no effect" in run("spectrum A4 --size 8 --xi-left -0.5lam")
    assert run("spectrum A4 --size 8 --u 0 --levels 2 --json")["scaled_gaps"] == [None, None]


def test_rings_and_chains(run):
    ring = run("spectrum A5 --size 8 --periodic --sublattice odd --levels 3 --json")
    np.testing.assert_allclose(ring["scaled_gaps"], ring["predicted_gaps"], atol=0.01)
    chain = run("spectrum A3 --fusion 1 --size 16 --hamiltonian --levels 2 --json")
    assert chain["scaled_gaps"][1] == pytest.approx(2, rel=0.1)


def test_an_unconverged_solve_fails_or_is_flagged(run):
    line = "spectrum A4 --size 14 --u 0.05 --max-restarts 1"
    assert "did not converge" in run(line, 1)
    assert run(f"{line} --no-strict --json", 1)["converged"] is False


@pytest.mark.core
def test_extrapolate(run, tmp_path):
    picture = tmp_path / "tower.png"
    found = run(
        f"extrapolate A4 --sizes 10:18 --right 2,1,1 --levels 4 --identify --plot {picture} --json"
    )
    np.testing.assert_allclose(found["gaps"], found["predicted_gaps"], atol=3e-3)
    assert (
        found["gaps"][0] == 0 and len(found["gap_errors"]) == 4 and "2,1,1" in found["boundaries"]
    )
    assert abs(found["ground"] - (7 / 16 - 7 / 240)) < 2 * found["ground_error"]
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert "central charge 0.699" in run("extrapolate A4 --sizes 6:14:2 --periodic --levels 3")


def test_sensitivity(run):
    case = reference.CASES["derivatives"][0]
    found = run("sensitivity A4 --size 10 --right 2,1,1 --xi-right 1.3λ --levels 5 --json")
    slopes = np.array(found["first"]["xi_right"])
    np.testing.assert_allclose(slopes[1:] - slopes[0], case["gap_derivatives"], atol=1e-5)
    assert found["first"]["xi_left"] == [0] * 5
    curves = np.array(run("sensitivity A4 --size 10 --levels 5 --json")["second"]["mu"])
    np.testing.assert_allclose(
        curves[1:] - curves[0], reference.CASES["derivatives"][2]["gap_derivatives"], atol=1e-5
    )
    assert "second derivative" in run("sensitivity A4 --size 10 --levels 5")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("spectrum B4 --size 4", "unknown graph"),
        ("spectrum A4 --size 0", "at least 1"),
        ("spectrum A4", "--size"),
        ("spectrum A4 --size 4 --level 3", "--level"),
        ("spectrum A4 --size 4 --right 9,1,0", "from 1 to 2"),
        ("spectrum A4 --size 4 --right NS", "unknown boundary"),
        ("spectrum A4 --size 4 --u nan", "finite"),
        ("spectrum A4 --size 4 --tolerance nan", "tolerance"),
        ("spectrum A4 --size 4 --right 1,2,0", "no path"),
        ("spectrum A4 --size 200 --solver krylov", "largest size that fits"),
        ("spectrum A4 --size 4 --periodic --left 1,1,0", "no boundaries"),
        ("spectrum A5 --size 4 --right f1 --xi-right 1", "leave its ξ out"),
        ("extrapolate A4 --sizes 9:3", "sizes"),
        ("extrapolate A4 --sizes 10:200 --right 2,1,1 --xi-right 1λ", "largest size that fits"),
        ("extrapolate A4 --sizes 4:12 --plot nowhere/x.png", "folder"),
        ("cft A4 --order 0", "order"),
        ("run missing.toml", "cannot read"),
        ("plot missing.nc", "no file"),
    ],
)
@pytest.mark.core
def test_bad_input_gets_one_line(run, line, cause):
    message = run(line, 2)
    assert cause in message and message.count("\n") == 1
