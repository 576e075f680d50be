"""Matrix product states against independent values, and c from their entanglement.

python experiments/mps_accuracy.py
"""

import sys

import jax
import numpy as np
from common import HERE, table, timed

import tnlattice as tn
from tnlattice.scaling.entropy import central_charge

sys.path.append(str(HERE.parent / "tests" / "support"))
from reference import LARGE_CASES, large_operator

KINDS = {"double_row_gaps": tn.DoubleRow, "hamiltonian_gaps": tn.Hamiltonian}


def reference_row(case: dict, key: str) -> list[object]:
    operator, accuracy = large_operator(case, KINDS[key]), 1e-6 if case["graph"] < "A6" else 1e-4
    seconds, found = timed(lambda: tn.spectrum(operator, 6, solver="mps", accuracy=accuracy))
    misses = np.abs(found.scaled_gaps - np.array(case[key]))[1:]
    figures = [f"{x:.0e}" for x in (accuracy, found.gap_errors.max(), misses.max())]
    covered = f"{(misses <= 2 * found.gap_errors[1:]).sum()} of 5"
    print(operator, *figures, covered, f"{seconds:.0f} s", file=sys.stderr, flush=True)
    return [operator, *figures, covered]


def derivatives() -> None:
    model = tn.RSOS("A4")

    def energies(x: jax.Array, solver: str) -> jax.Array:
        operator = tn.DoubleRow(model, 24, None, tn.Coset(2, 1, 1, xi=x[2]), u=x[0], mu=x[1])
        return tn.spectrum(operator, 6, solver=solver).energies

    point = np.array([0.4, 2, 1.4]) * model.lam
    ours, exact = (jax.jacrev(energies)(point, x) for x in ("mps", "krylov"))
    misses = [f"{x:.0e}" for x in np.abs(ours - exact).max(axis=0)]
    table(
        "Derivatives of six levels at N = 24, against the Krylov solver", ["u", "μ", "ξ"], [misses]
    )


def charges() -> None:
    rows = []
    for graph, size in ("A4", 128), ("A5", 96):
        model = tn.RSOS(graph)
        found = tn.spectrum(tn.DoubleRow(model, size), 1, solver="mps", vectors=True)
        value, error = central_charge(found.entanglement()[0])
        rows.append([graph, size, model.theory.central_charge, f"{value:.4f} ± {error:.4f}"])
    table("c from the entanglement", ["graph", "N", "exact", "fitted"], rows)


if __name__ == "__main__":
    derivatives()
    charges()
    rows = [reference_row(x, key) for key in KINDS for x in LARGE_CASES if x["size"] <= 129]
    header = ["operator", "accuracy", "error", "worst miss", "within 2 errors"]
    table("Six levels against tests/data/reference-large.json", header, rows)
