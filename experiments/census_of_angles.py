"""Random ξ and μ: the functional equations against the Krylov solver, and on to 10^12 faces.

    python experiments/census_of_angles.py [--complex] [--first 0] [--cases 400] [--mps]

At the largest size that the Krylov solver does quickly, the two must give the same eigenvalues.
If the equations can prove no levels there, two of 10^6 faces are taken back and found instead.
At 10^6 and 10^12 faces a second path must give the same levels: it has more states in hand, other
bases and other steps. With --mps, the cases that matrix product states take quickly are
compared with them at 200 faces instead.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np
from census_of_states import edges_of_a_face, unaided_mps
from common import census_parser, outcomes, table
from tracing_back import chosen_states, faces_past_seeds, misses_at, seed_size

import tnlattice as tn
from tnlattice.machine.threads import one_blas_thread
from tnlattice.solvers.protocol import DeclinedError
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.states import routes
from tnlattice.transfer.operators import row_of

GRAPHS = ["A3", "A4", "A5", "A6", "A7", "A8", "D4", "D5", "E6"]
LEVELS, WITHIN, QUICK_STATES, WELL_PAST = 5, 1e-9, 20_000, 4
MOST_STATES = 300_000
MOST_EDGES = 2.1  # of a face: with more, matrix product states of 200 faces take minutes
Side = tuple[int, list[tuple[int, complex]]]  # an end, and columns (k, θ)


class Case(NamedTuple):
    graph: str
    fusion: int
    left: Side
    right: Side
    mu: float  # over λ
    v: float | None  # of a double row; None for the Hamiltonian
    parity: int

    def operator(self, size: int) -> tn.DoubleRow | tn.Hamiltonian:
        model, size = tn.RSOS(self.graph, self.fusion), size + (size - self.parity) % 2
        ends = [
            tn.Boundary(end, [(k, model.lam * (x - (k - self.mu) / 2)) for k, x in columns])
            for end, columns in (self.left, self.right)
        ]
        if self.v is None:
            return tn.Hamiltonian(model, size, *ends)
        u = model.lam * (self.v + (self.mu - self.fusion + 1) / 2)
        return tn.DoubleRow(model, size, *ends, u=u, mu=self.mu * model.lam)


def random_theta(rng: np.random.Generator, g: int, p: int, k: int, kind: str) -> complex:
    if kind == "near":
        l = rng.integers(max(0, k + p + 2 - g), min(k, p) + 1)
        return (k + p + 1) / 2 - l + rng.uniform(-0.1, 0.1)
    real, imaginary = rng.uniform(-g / 2, g / 2), 1j * rng.uniform(-6, 6)
    return {"real": real, "imaginary": imaginary, "complex": real + imaginary}[kind]


def random_case(number: int, is_complex: bool) -> Case:
    rng = np.random.default_rng([number, is_complex])
    kind = "complex" if is_complex else ["near", "real", "imaginary", "real"][number % 4]
    graph = str(rng.choice(GRAPHS))
    g = tn.RSOS(graph, 1).coxeter
    p = int(rng.integers(1, min(3, g - 3) + 1))
    while True:
        counts = [(0, 1), (1, 1), (0, 2)][rng.choice(3, p=[0.55, 0.35, 0.1])]
        sides = []
        for count in counts:
            levels = rng.integers(1, g - 2, count).tolist()
            columns = [(k, complex(random_theta(rng, g, p, k, kind))) for k in levels]
            sides.append((int(rng.integers(1, int(graph[1:]) + 1)), columns))
        mu = p + rng.uniform(-0.6, 0.6) * (rng.random() < 0.4)
        v = None if mu == p and rng.random() < 0.25 else rng.uniform(-0.4, 0.4) * rng.integers(2)
        case = Case(graph, p, sides[0], sides[1], mu, v, int(rng.integers(2)))
        try:
            return case.operator(100) and case
        except tn.InputError:  # no path joins the two ends
            continue


@contextmanager
def another_path() -> Iterator[None]:
    fine = tuple(x._replace(density=x.density + 0.2) for x in tuning.FINE)
    steps = {"FIRST_STEP": 0.13, "GRID": (1 / 4, 0.93)}
    routes.forget()
    rough = tuning.ROUGH._replace(density=2.0, correction=0.1)
    with mock.patch.multiple(tuning, ROUGH=rough, FINE=fine, **steps):
        yield
    routes.forget()


class Outcome(NamedTuple):
    verdict: str  # "right", "refused", "WRONG", or "skipped" by matrix product states
    miss: float = 0.0  # against the other solver
    past: int = 0  # faces past the seeds, at which that was; negative if taken back
    paths_apart: float = 0.0
    note: str = ""


def _against_krylov(case: Case) -> tuple[float, int, bool]:
    """With as many levels as the equations can prove at a size well past their seeds."""
    size = 8
    while case.operator(size + 2).dim <= QUICK_STATES:
        size += 2
    for extra, levels in ((0, LEVELS), (0, 2), (2, 2), (4, 2), (6, 2), (8, 2)):
        small = case.operator(size + extra)
        if small.dim > MOST_STATES:
            break
        if (past := faces_past_seeds(small, levels)) < WELL_PAST:
            continue
        if (ours := tn.spectrum(small, levels, solver="tba")).solver == "tba":
            options = {"solver": "krylov", "tolerance": 1e-12, "max_restarts": 50, "strict": False}
            if not (exact := tn.spectrum(small, levels + 1, **options)).converged:
                exact = tn.spectrum(small, levels + 1, solver="krylov")
            scale = 1 if case.v is None else np.abs(ours.eigenvalues)
            apart = np.abs(ours.eigenvalues[:, None] - exact.eigenvalues).min(axis=1) / scale
            gaps_apart = np.abs(ours.scaled_gaps - exact.scaled_gaps[:levels])
            errors = ours.gap_errors + exact.gap_errors[:levels]
            if (gaps_apart > errors).any():
                # Far from μ = pλ the Krylov solver needs more levels to see its own condition.
                more = tn.spectrum(small, 4 * levels, solver="krylov")
                errors += abs(more.scaled_gaps[:levels] - exact.scaled_gaps[:levels])
                errors += more.gap_errors[:levels]
            is_covered = (gaps_apart <= errors).all()
            return float(max(apart.max(), gaps_apart.max())), past, bool(is_covered)
    chosen = chosen_states(row_of(case.operator(10**6)), 2)
    return misses_at(case.operator(seed_size(chosen) + WELL_PAST), chosen).level, -WELL_PAST, True


def examined(case: Case) -> Outcome:
    sizes = 10**6, 10**12
    first = [tn.spectrum(case.operator(x), LEVELS, solver="tba") for x in sizes]
    miss, past, is_covered = _against_krylov(case)
    with another_path():
        second = [tn.spectrum(case.operator(x), LEVELS + 2, solver="tba") for x in sizes]
    apart = 0.0
    for one, two in zip(first, second, strict=True):
        distances = np.abs(one.scaled_gaps - two.scaled_gaps[:LEVELS])
        is_covered &= bool((distances <= one.gap_errors + two.gap_errors[:LEVELS]).all())
        apart = max(apart, float(distances.max()))
    is_right = max(miss, apart) <= WITHIN and is_covered
    return Outcome("right" if is_right else "WRONG", miss, past, apart)


def against_mps(case: Case) -> Outcome:
    operator = case.operator(200)
    if edges_of_a_face(operator.model) > MOST_EDGES:
        return Outcome("skipped")
    try:
        with unaided_mps():
            other = tn.spectrum(operator, 3, solver="mps", accuracy=1e-3)
    except tn.Error:
        return Outcome("skipped")
    miss = float(
        np.abs(tn.spectrum(operator, 3, solver="tba").scaled_gaps - other.scaled_gaps).max()
    )
    return Outcome("right" if miss <= 2e-3 else "WRONG", miss)


def outcome(number: int, is_complex: bool, with_mps: bool) -> Outcome:
    case, start = random_case(number, is_complex), time.perf_counter()
    try:
        with one_blas_thread():
            found = (against_mps if with_mps else examined)(case)
    except (tn.ConvergenceError, tn.TooLargeError, DeclinedError) as error:
        found = Outcome("refused", note=str(error))
    print(number, *case, found, f"{time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
    return found


if __name__ == "__main__":
    parser = census_parser(__doc__, 400)
    parser.add_argument(
        "--complex", action="store_true", help="θ with a real and an imaginary part"
    )
    parser.add_argument("--mps", action="store_true")
    given = parser.parse_args()
    found = outcomes(partial(outcome, is_complex=given.complex, with_mps=given.mps), given)
    verdicts, right = Counter(x.verdict for x in found), [x for x in found if x.verdict == "right"]
    figures = [f"{max(x.miss for x in found):.0e}", f"{max(x.paths_apart for x in found):.0e}"]
    table(
        "Census of angles",
        ["right", "refused", "wrong", "taken back", "worst miss", "between paths"],
        [
            [
                *(verdicts[x] for x in ("right", "refused", "WRONG")),
                sum(x.past < 0 for x in right),
                *figures,
            ]
        ],
    )
