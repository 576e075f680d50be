"""The independently computed spectra of data/reference-spectra.json."""

import json
from pathlib import Path

import tnlattice as tn
from tnlattice.lattice.boundaries import with_xi

DATA = Path(__file__).parent.parent / "data"
CASES = json.loads((DATA / "reference-spectra.json").read_text())


def case_id(case):
    return "-".join(str(case[key]) for key in ("graph", "fusion", "size", "left", "right"))


def angles(case):
    lam = tn.RSOS(case["graph"], case["fusion"]).lam
    given = {key: case[key] for key in ("u", "mu", "xi_left", "xi_right") if key in case}
    return {key: lam * (complex(*x) if isinstance(x, list) else x) for key, x in given.items()}


def operator(case, method="blocked", **changed):
    values = angles(case) | changed
    ends = [with_xi(case[side], values.get(f"xi_{side}")) for side in ("left", "right")]
    model = tn.RSOS(case["graph"], case["fusion"])
    return tn.DoubleRow(
        model, case["size"], *ends, u=values.get("u"), mu=values.get("mu"), method=method
    )


LARGE_CASES = json.loads((DATA / "reference-large.json").read_text())


def large_operator(case, kind):
    model, right = tn.RSOS(case["graph"], case["fusion"]), case["right"]
    if isinstance(right, dict):
        xi = complex(*right["xi_over_lambda"]) * model.lam
        right = tn.Boundary(right["end"], [(right["column_level"], xi)])
    return kind(model, case["size"], case["left"], right)
