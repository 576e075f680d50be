"""Krylov solves at random μ and u over their whole periods, against values in high precision.

Half the cases are Ising strips of up to 28 faces, which have a closed form. The others are dense
matrices of A4 to A6 at p = 1, with any ends and up to two more columns. A case is wrong if a gap
lies outside its error, or if an eigenvalue above 1e-11 of the largest is called zero.
"""

from collections import Counter
from typing import NamedTuple

import mpmath
import numpy as np
import precise
from common import census_parser, outcomes, table

import tnlattice as tn
from tnlattice.transfer.operators import row_of

_RESOLVABLE = 1e-11


class Outcome(NamedTuple):
    kind: str
    verdict: str
    share: float = 0.0  # the largest miss over its error
    error: float = 0.0  # the largest of a scaled gap


def _ising(rng: np.random.Generator, largest: int) -> tuple[tn.DoubleRow, list[mpmath.mpc]]:
    size, (u, mu) = 2 * int(rng.integers(4, largest // 2 + 1)), rng.uniform(-np.pi, np.pi, 2)
    return tn.DoubleRow(tn.RSOS("A3", 1), size, u=u, mu=mu), precise.ising(size, u, mu)


def _dense(rng: np.random.Generator) -> tuple[tn.DoubleRow, list[mpmath.mpc]]:
    while True:
        heights, size = int(rng.integers(4, 7)), int(rng.integers(5, 13))
        left, right = rng.integers(1, heights + 1, 2).tolist()
        u, mu = rng.uniform(-np.pi, np.pi, 2)
        xis = [
            complex(rng.uniform(0, np.pi), rng.choice([0, rng.normal()]))
            for _ in range(rng.integers(3))
        ]
        ends = tn.Boundary(left), tn.Boundary(right, [(1, x) for x in xis])
        try:
            strip = tn.DoubleRow(tn.RSOS(f"A{heights}", 1), size, *ends, u=u, mu=mu)
        except tn.InputError:
            continue
        if 10 <= strip.dim <= 150:
            return strip, precise.unfused(heights, size, (left, right), xis, u, mu)


def outcome(seed: int, largest: int = 28) -> Outcome:
    rng, kind = np.random.default_rng(seed), ("closed form", "dense")[seed % 2]
    strip, exact = _dense(rng) if seed % 2 else _ising(rng, largest)
    try:
        found = tn.spectrum(strip, int(rng.choice([2, 4, 6, 10])), solver="krylov")
    except tn.ConvergenceError:
        return Outcome(kind, "refused")
    with mpmath.workdps(precise.DIGITS):
        gaps = np.array([mpmath.log(abs(exact[0] / x)) for x in exact[: len(found.gaps)]], float)
    is_zero, unit = np.isinf(found.gaps), abs(row_of(strip).gap_unit())
    kept = ~is_zero & (np.arange(len(gaps)) > 0)
    misses, errors = np.abs(found.gaps - gaps)[kept], np.asarray(found.gap_errors)[kept]
    share = float(np.max(misses / unit / errors, initial=0))
    is_right = share <= 1 and (gaps[is_zero] > -np.log(_RESOLVABLE)).all()
    is_right &= abs(abs(found.eigenvalues[0]) / float(abs(exact[0])) - 1) < 1e-9
    return Outcome(kind, "right" if is_right else "wrong", share, float(errors.max(initial=0)))


def _row(kind: str, found: list[Outcome]) -> list[object]:
    counts, errors = Counter(x.verdict for x in found), [x.error for x in found if x.error]
    figures = max(x.share for x in found), np.median(errors), max(errors)
    verdicts = [counts[x] for x in ("right", "refused", "wrong")]
    return [kind, len(found), *verdicts, f"{figures[0]:.2f}", *(f"{x:.0e}" for x in figures[1:])]


if __name__ == "__main__":
    given = census_parser(__doc__, 300).parse_args()
    results = outcomes(outcome, given)
    for seed, x in enumerate(results, given.first):
        if x.verdict != "right":
            print(seed, x)
    header = ["reference", "cases", "right", "refused", "wrong", "largest miss over its error"]
    rows = [_row(x, [y for y in results if y.kind == x]) for x in ("closed form", "dense")]
    table("The Krylov solver's errors", [*header, "median error", "largest"], rows)
    raise SystemExit(any(x.verdict == "wrong" for x in results))
