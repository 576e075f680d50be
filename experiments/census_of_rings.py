"""Random rings and seams: the functional equations against the Krylov solver, and on to 10^9 faces.

    python experiments/census_of_rings.py [--first 0] [--cases 150]

At a size past the seeds the two must give the same eigenvalues, spins and charges. At 10^9 faces
the gaps of a topological defect must be near those of its twisted partition function.

With columns or on E6, hundreds of states may be needed to prove that none is missing at a small
size. There the levels of 10^9 faces are taken back instead, and found in the exact spectrum.
"""

import sys
import time
from collections import Counter
from itertools import count
from typing import NamedTuple

import numpy as np
from common import census_parser, outcomes, table
from tracing_back import chosen_states, faces_past_seeds, misses_at, seed_size

import tnlattice as tn
from tnlattice.machine.threads import one_blas_thread
from tnlattice.solvers.protocol import DeclinedError
from tnlattice.transfer.operators import row_of

GRAPHS = ["A3", "A4", "A5", "A6", "A7", "D4", "D5", "E6"]
KINDS = ["none", "label", "none", "real", "imaginary"]
NEAR_LIMIT = 0.03  # on E6 a defect still feels a field that dies like N^(−2/11)
LEVELS, WITHIN, QUICK_STATES, WELL_PAST = 8, 1e-9, 10_000, 4
MOST_STATES = 1_000_000


class Case(NamedTuple):
    graph: str
    fusion: int
    seam: str | list[tuple[int, complex]] | None  # columns as (k, θ)
    sublattice: str | None
    u: float | None  # over λ; None for the Hamiltonian
    parity: int

    def operator(self, size: int) -> tn.Periodic | tn.Hamiltonian:
        model, size = tn.RSOS(self.graph, self.fusion), size + (size - self.parity) % 2
        seam = self.seam
        if isinstance(seam, list):
            seam = [(k, model.lam * (x - (k - self.fusion) / 2)) for k, x in seam]
        ring = {"seam": seam, "sublattice": self.sublattice}
        if self.u is None:
            return tn.Hamiltonian(model, size, periodic=True, **ring)
        return tn.Periodic(model, size, u=self.u * model.lam, **ring)


def random_case(number: int) -> Case:
    rng, kind = np.random.default_rng([number, 2]), KINDS[number % len(KINDS)]
    graph = str(rng.choice(GRAPHS))
    g = tn.RSOS(graph, 1).coxeter
    p = int(rng.integers(1, min(3, g - 3) + 1))
    while True:
        levels = rng.integers(1, g - 2, 1 + (rng.random() < 0.25)).tolist()
        seam = {
            "none": None,
            "label": f"{rng.integers(1, g - p)},{rng.integers(1, g)},{rng.integers(p + 1)}",
            "real": [(k, complex(rng.uniform(-g / 2, g / 2))) for k in levels],
            "imaginary": [(k, 1j * rng.uniform(-6, 6)) for k in levels],
        }[kind]
        sublattice = None if p % 2 else [None, "odd", "even"][rng.integers(3)]
        u = None if rng.random() < 0.25 else 0.5 + rng.uniform(-0.35, 0.35) * rng.integers(2)
        case = Case(graph, p, seam, sublattice, u, int(rng.integers(2)))
        try:
            return case.operator(100) and case
        except tn.InputError:  # the ring does not close
            continue


class Outcome(NamedTuple):
    verdict: str  # "right", "refused" or "WRONG"
    miss: float = 0.0
    spin_miss: float = 0.0
    past: int = 0  # faces past the seeds
    note: str = ""


def _past_the_seeds(case: Case) -> tuple[tn.Spectrum, int] | None:
    """With as many levels as the equations can prove at a size that the Krylov solver takes."""
    size = next(x for x in count(8, 2) if case.operator(x + 2).dim > QUICK_STATES)
    for extra, levels in ((0, LEVELS), (2, LEVELS), (2, 2), (4, 2), (6, 2)):
        if (small := case.operator(size + extra)).dim > MOST_STATES:
            break
        if (past := faces_past_seeds(small, levels)) >= WELL_PAST:
            ours = tn.spectrum(small, levels, solver="tba")
            if ours.solver == "tba":
                return ours, past
    return None


def _compared(case: Case, ours: tn.Spectrum, past: int) -> tuple[float, float, int]:
    """The miss, that of the spins, and the faces past the seeds. A wrong charge misses by 1."""
    exact = tn.spectrum(
        ours.operator, len(ours.energies), solver="krylov", tolerance=1e-11, vectors=True
    )
    scale = 1 if case.u is None else np.abs(exact.eigenvalues)
    misses = [
        abs(ours.scaled_gaps - exact.scaled_gaps),
        abs(ours.eigenvalues - exact.eigenvalues) / scale,
        (ours.charges != exact.charges).any(axis=1),
    ]
    return float(np.max(misses)), float(np.abs(ours.spins - exact.spins).max()), past


def _taken_back(case: Case, far: tn.Spectrum) -> tuple[float, float, int]:
    chosen = chosen_states(row_of(far.operator), LEVELS)
    miss, spin_miss, _ = misses_at(case.operator(seed_size(chosen) + WELL_PAST), chosen)
    return miss, spin_miss, WELL_PAST


def examined(case: Case) -> Outcome:
    far = tn.spectrum(case.operator(10**9), LEVELS, solver="tba")
    small = None if case.graph == "E6" and case.seam else _past_the_seeds(case)
    miss, spin_miss, past = _compared(case, *small) if small else _taken_back(case, far)
    is_right = max(miss, spin_miss) <= WITHIN
    if not isinstance(case.seam, list):
        ring = {"sublattice": case.sublattice, "seam": case.seam, "parity": case.parity}
        limit = tn.predict(far.operator.model, periodic=True, levels=LEVELS, **ring)
        is_right &= np.abs(far.scaled_gaps - limit.gaps).max() < NEAR_LIMIT
    return Outcome("right" if is_right else "WRONG", miss, spin_miss, past)


def outcome(number: int) -> Outcome:
    case, start = random_case(number), time.perf_counter()
    try:
        with one_blas_thread():
            found = examined(case)
    except (tn.ConvergenceError, tn.TooLargeError, DeclinedError) as error:
        found = Outcome("refused", note=str(error))
    print(number, *case, found, f"{time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)
    return found


if __name__ == "__main__":
    found = outcomes(outcome, census_parser(__doc__, 150).parse_args())
    verdicts = Counter(x.verdict for x in found)
    misses = [f"{max(x.miss for x in found):.0e}", f"{max(x.spin_miss for x in found):.0e}"]
    table(
        "Census of rings",
        ["right", "refused", "wrong", "worst miss", "in a spin"],
        [[*(verdicts[x] for x in ("right", "refused", "WRONG")), *misses]],
    )
