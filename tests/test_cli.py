import json
import os
import subprocess
import sys
from pathlib import Path

import interrupts
import numpy as np
import pytest
import reference

import tnlattice as tn
from tnlattice.cli import main
from tnlattice.lattice.notation import parse_angle, parse_sizes


@pytest.fixture
def run(capsys):
    def call(line, status=0):
        assert main(line.split()) == status
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in line else printed.out + printed.err

    return call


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


def test_cft(run):
    table = json.loads((Path(__file__).parent / "data/branching-functions.json").read_text())[
        "cosets"
    ][1]
    found = run("cft A5 --json")
    assert {key: found[key] for key in table} == table
    assert "(f1) × (f1) =" in run("cft A5 --order 3")
    assert "c = 4/5" in run("cft D4 --fusion 1")


def test_check(run, monkeypatch):
    assert run("check A5 --right NS:2,2").count("holds") == 7
    assert run("check E6 --fusion 1 --right 2,2,0 --mu 0.7 --json")["passed"]
    monkeypatch.setattr(tn.checks, "inversion", lambda *_: 0.1)
    assert "FAILS" in run("check A4", 1)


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
        ("spectrum A4 --size 200", "largest size that fits"),
        ("spectrum A4 --size 4 --periodic --left 1,1,0", "no boundaries"),
        ("spectrum A5 --size 4 --right f1 --xi-right 1", "leave its ξ out"),
        ("extrapolate A4 --sizes 9:3", "sizes"),
        ("extrapolate A4 --sizes 10:200", "largest size that fits"),
        ("extrapolate A4 --sizes 4:12 --plot nowhere/x.png", "folder"),
        ("cft A4 --order 0", "order"),
        ("run missing.toml", "cannot read"),
        ("plot missing.nc", "no file"),
    ],
)
def test_bad_input_gets_one_line(run, line, cause):
    message = run(line, 2)
    assert cause in message and message.count("\n") == 1


def test_asking_for_a_missing_gpu():
    command = [
        sys.executable,
        "-m",
        "tnlattice",
        "spectrum",
        "A4",
        "--size",
        "4",
        "--device",
        "gpu",
    ]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"JAX_PLATFORMS": "cpu"}
    )
    assert done.returncode == 2 and "finds no GPU" in done.stderr and "Traceback" not in done.stderr


def test_help_and_argument_errors_do_not_import_jax():
    program = """
import sys
from tnlattice.cli import main
for line in ["--help", "--version", "run --help", "spectrum A4 --size x", "spectrum A4 --size 0",
             "spectrum A4 --size 4 --right 7,1,0", "extrapolate A4 --sizes x",
             "run no.toml", "cft A4"]:
    main(line.split())
assert "jax" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and tn.__version__ in done.stdout


def test_a_terminal_gets_a_progress_bar_and_a_table():
    import pty

    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "tnlattice", "spectrum", "A4", "--size", "20"]
    process = subprocess.Popen(
        command,
        stdout=terminal,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
    )
    os.close(terminal)
    shown = b""
    try:
        while chunk := os.read(reader, 4096):
            shown += chunk
    except OSError:
        os.close(reader)
    assert process.wait() == 0 and b"10/10" in shown and "──".encode() in shown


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


@pytest.mark.parametrize(("which", "delay"), [(0, 0.5), (0, 2.5), (4, 1.0), (6, 3.0)])
def test_ctrl_c_ends_a_command_cleanly(which, delay):
    command = interrupts.COMMANDS[which]
    assert interrupts.is_clean(command, ending := interrupts.interrupted(command, delay)), ending


def test_cft_of_the_potts_model(run):
    """Affleck, Oshikawa and Saleur's eight boundaries: fixed, mixed, free and the new one."""
    found, golden = run("cft D4 --fusion 1 --json"), (1 + 5**0.5) / 2
    fixed = ((5 - 5**0.5) / 30) ** 0.25
    expected = fixed * np.array([1, 1, 1, golden, golden, golden, 3**0.5, 3**0.5 * golden])
    np.testing.assert_allclose(sorted(found["g_factors"].values()), expected)
    weights = {"{r},{s},{l}".format(**x): x["weight"] for x in found["branching_functions"]}
    torus = {
        (weights[x["left"]], weights[x["right"]]): x["coefficient"] for x in found["torus"]["terms"]
    }
    blocks = [("0", "3"), ("2/5", "7/5")]
    assert torus == {
        **{(a, b): "1" for block in blocks for a in block for b in block},
        **{(a, a): "2" for a in ("1/15", "2/3")},
    }
    assert found["characters_of"] == "A5" and "A5's Coset fusion" in run("cft D4 --fusion 1")


@pytest.mark.parametrize(("graph", "fusion"), [("A5", 2), ("D5", 2), ("E6", 1), ("E7", 1)])
def test_g_factors_follow_the_perron_vector(run, graph, fusion):
    factors = run(f"cft {graph} --fusion {fusion} --order 1 --json")["g_factors"]
    model = tn.RSOS(graph, fusion)
    psi = np.abs(np.linalg.eigh(model.adjacency(1))[1][:, -1])
    for label in (x for x in factors if x[0] != "f"):
        r, a, l = map(int, label.split(","))
        angles = np.pi / np.array([model.coxeter - fusion, fusion + 2])
        expected = psi[a - 1] / psi[0] * np.prod(np.sin([r, l + 1] * angles) / np.sin(angles))
        assert factors[label] / factors["1,1,0"] == pytest.approx(expected)
