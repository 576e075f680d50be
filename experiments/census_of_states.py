"""Matrix product states against exact levels, on random strips.

    python experiments/census_of_states.py [--alone] [--first 0] [--cases 300]

Every error must cover the true one, and a converged result must meet its accuracy. With --alone the
solver is denied the exact levels, so that it rests on its own estimates.
"""

import sys
import time
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from common import census_parser, outcomes, table

import tnlattice as tn
from tnlattice.machine.threads import one_blas_thread
from tnlattice.solvers.mps.solver import MpsSolver
from tnlattice.solvers.registry import KRYLOV, SOLVERS

GRAPHS = ["A3", "A4", "A5", "A6", "A7", "A8", "D4", "D5", "D6", "E6", "E7", "E8"]
KRYLOV_STATES = 300_000
WORK = 3e3  # a case's size is capped so that N d^5 stays near this, where a face has d edges


class Case(NamedTuple):
    operator: tn.DoubleRow | tn.Hamiltonian
    levels: int
    accuracy: float


def random_end(rng: np.random.Generator, model: tn.RSOS) -> tn.Boundary:
    end, kind = int(rng.integers(1, int(model.graph[1:]) + 1)), rng.choice(3, p=[0.4, 0.35, 0.25])
    level, g = int(rng.integers(1, min(model.coxeter - 2, 6))), model.coxeter
    theta = [0, rng.uniform(-g / 2, g / 2), 1j * rng.uniform(0, 3)][kind]
    column = level, model.lam * (theta - (level - model.fusion) / 2)
    return tn.Boundary(end, [column] * bool(kind))


def edges_of_a_face(model: tn.RSOS) -> float:
    """The quantum dimension, by which the number of states grows with each face."""
    return np.sin((model.fusion + 1) * model.lam) / np.sin(model.lam)


def random_case(number: int) -> Case:
    rng = np.random.default_rng([number, 30])
    graph = GRAPHS[number % len(GRAPHS)]
    g = tn.RSOS(graph, 1).coxeter
    model = tn.RSOS(graph, int(rng.integers(1, min(3, g - 3) + 1)))
    longest = np.clip(WORK / edges_of_a_face(model) ** 5, 10, 200)
    while True:
        size = round(6 * (longest / 6) ** rng.random())
        ends = [random_end(rng, model) for _ in "lr"]
        u = model.lam * rng.choice([0.5, rng.uniform(0.05, 0.95)])
        build = tn.Hamiltonian if rng.random() < 0.3 else partial(tn.DoubleRow, u=u)
        try:
            operator = build(model, size, *ends)
        except tn.InputError:  # no path joins the two ends
            continue
        if (
            g <= 12 or operator.dim < KRYLOV_STATES
        ):  # the functional equations are slow on E7 and E8
            return Case(operator, int(rng.integers(2, 9)), 10.0 ** -rng.integers(2, 7))


class Outcome(NamedTuple):
    verdict: str  # "right", "flagged", "refused", "WRONG", or "no exact levels"
    ratios: tuple[float, ...] = ()  # each error over the true one, where that exceeds rounding


def unaided_mps() -> AbstractContextManager:
    return mock.patch.dict(SOLVERS, mps=MpsSolver(KRYLOV.solve_strip, []))


def examined(case: Case, is_alone: bool) -> Outcome:
    try:
        exact = tn.spectrum(case.operator, case.levels, accuracy=1e-9)
    except tn.Error:
        return Outcome("no exact levels")
    with unaided_mps() if is_alone else nullcontext():
        found = tn.spectrum(
            case.operator, case.levels, solver="mps", accuracy=case.accuracy, strict=False
        )
    if np.isnan(found.energies).any():
        return Outcome("refused")
    misses, errors = abs(found.scaled_gaps - exact.scaled_gaps), np.asarray(found.gap_errors)
    is_covered = (misses <= errors + exact.gap_errors).all()
    if not is_covered or (found.converged and misses.max() > case.accuracy):
        return Outcome("WRONG")
    ratios = (errors / misses)[misses > 10 * exact.gap_errors.max()]
    return Outcome(
        "right" if found.converged else "flagged", tuple(np.round(np.asarray(ratios), 2).tolist())
    )


def outcome(number: int, is_alone: bool) -> Outcome:
    case, start = random_case(number), time.perf_counter()
    with one_blas_thread():
        found = examined(case, is_alone)
    print(number, *case, found, f"{time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
    return found


if __name__ == "__main__":
    parser = census_parser(__doc__, 300)
    parser.add_argument("--alone", action="store_true", help="without the exact levels")
    given = parser.parse_args()
    found = outcomes(partial(outcome, is_alone=given.alone), given)
    names = ["right", "flagged", "refused", "WRONG", "no exact levels"]
    ratios = np.quantile(np.concatenate([x.ratios for x in found]), [0, 0.5])
    counts = [sum(x.verdict == name for x in found) for name in names]
    header = [*map(str.lower, names), "least error over the truth", "median"]
    table("Census of matrix product states", header, [[*counts, *(f"{x:.2f}" for x in ratios)]])
