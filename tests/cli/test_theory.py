import json

import numpy as np
import pytest
from reference import DATA

import tnlattice as tn


def test_cft(run):
    table = json.loads((DATA / "branching-functions.json").read_text())["cosets"][1]
    found = run("cft A5 --json")
    assert {key: found[key] for key in table} == table
    assert "(f1) × (f1) =" in run("cft A5 --order 3")
    assert "c = 4/5" in run("cft D4 --fusion 1")


def test_check(run, monkeypatch):
    assert run("check A5 --right NS:2,2").count("holds") == 7
    assert run("check E6 --fusion 1 --right 2,2,0 --mu 0.7 --json")["passed"]
    monkeypatch.setattr(tn.checks, "inversion", lambda *_: 0.1)
    assert "FAILS" in run("check A4", 1)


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
