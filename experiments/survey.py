"""Every coset and superconformal boundary against the vacuum, and pairs against the fusion rules.

    python experiments/survey.py

It tests the error bars on nine gaps of each spectrum, and names each boundary from its levels.
"""

from collections.abc import Sequence

import numpy as np
from common import IMAGES, table

import tnlattice as tn
from tnlattice.lattice.boundaries import AnyBoundary
from tnlattice.lattice.rsos import model_of
from tnlattice.lattice.summands import standard_boundaries
from tnlattice.report.plots import colour, new_figure

LARGEST = {"A4": 24, "A5": 16, "A6": 14}
LARGEST_FOR_PAIRS = {"A4": 20, "A5": 14, "A6": 12}
PAIRS = 30


def vacuum_partners(model: tn.RSOS) -> list[AnyBoundary]:
    """R:r,s is left out, being the same operator as r,s,1."""
    return [
        boundary
        for boundary in standard_boundaries(model_of(model))
        if isinstance(boundary, tn.FixedPoint)
        or (
            not isinstance(boundary, tn.Ramond)
            and (boundary.r + boundary.s + getattr(boundary, "l", 0)) % 2 == 0
        )
    ]


def misses(results: Sequence[tn.Extrapolation]) -> tuple[np.ndarray, np.ndarray]:
    """True and estimated errors. A gap of zero is exact by symmetry, and would flatter both."""
    pairs = [
        (abs(gap - exact), error)
        for x in results
        if x.prediction
        for gap, error, exact in zip(x.gaps, x.gap_errors, x.prediction.gaps, strict=True)
        if exact
    ]
    true, estimate = np.transpose(pairs)
    return true, estimate


def summary(name: str, results: Sequence[tn.Extrapolation], named: str) -> list[object]:
    true, estimate = misses(results)
    grounds = [
        abs(x.ground - x.prediction.ground) <= 2 * x.ground_error for x in results if x.prediction
    ]
    medians = np.median(true), np.median(estimate)
    covered = f"{np.mean(true <= 2 * estimate):.1%}"
    return [
        name,
        len(results),
        len(true),
        covered,
        *(f"{x:.1e}" for x in medians),
        f"{medians[1] / medians[0]:.1f}",
        f"{np.mean(grounds):.0%}",
        named,
    ]


def main() -> None:
    figure, rows, everything = new_figure(5, 4.4), [], []
    ax = figure.subplots()
    for index, (graph, largest) in enumerate(LARGEST.items()):
        model = tn.RSOS(graph)
        boundaries = vacuum_partners(model)
        results = [tn.extrapolate(model, range(4, largest + 1), None, x) for x in boundaries]
        names = [tn.identify(x) for x in results]
        right = sum(str(x) in name.boundaries for x, name in zip(boundaries, names, strict=True))
        named = f"{right}, {sum(name.ambiguous for name in names)} flagged ambiguous"
        rows.append(summary(f"{graph} to N = {largest}", results, named))
        everything += results
        ax.loglog(*misses(results)[::-1], ".", ms=4, alpha=0.6, color=colour(index), label=graph)
    rows.append(summary("all against the vacuum", everything, ""))
    for graph, largest in LARGEST_FOR_PAIRS.items():
        model = tn.RSOS(graph)
        boundaries = vacuum_partners(model)
        chosen = np.random.default_rng(0).integers(len(boundaries), size=(PAIRS, 2))
        results = [
            tn.extrapolate(model, range(4, largest + 1), boundaries[a], boundaries[b])
            for a, b in chosen
        ]
        rows.append(summary(f"{graph} pairs to N = {largest}", results, ""))
        everything += results
    rows.append(summary("the whole survey", everything, ""))
    header = [
        "set",
        "spectra",
        "gaps",
        "within 2 errors",
        "median miss",
        "median error",
        "ratio",
        "grounds within 2 errors",
        "named correctly",
    ]
    table("Survey", header, rows)
    line = np.array([1e-5, 1])
    ax.plot(line, 2 * line, "k-", lw=0.8, label="twice the estimate")
    ax.set(xlabel="estimated error", ylabel="true error")
    ax.legend(frameon=False)
    figure.savefig(IMAGES / "survey.png")


if __name__ == "__main__":
    main()
