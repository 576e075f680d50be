"""Six levels of each boundary against the vacuum at N = ∞, and the boundary's name from them.

python experiments/limits.py
"""

import sys

import numpy as np
from common import table

import tnlattice as tn
from tnlattice.lattice.rsos import model_of
from tnlattice.lattice.summands import standard_boundaries

# The graph, the fusion level, and how many boundaries are drawn; None takes them all.
SETS = [("A6", 2, None), ("A7", 2, None), ("A8", 2, 5), ("A9", 2, 5), ("A6", 3, 5)]


def boundaries(model: tn.RSOS, count: int | None) -> list[tn.Coset]:
    cosets = (x for x in standard_boundaries(model_of(model)) if isinstance(x, tn.Coset))
    found = [x for x in cosets if (x.r + x.s + x.l) % 2 == 0]
    return [found[n] for n in np.random.default_rng(0).permutation(len(found))[:count]]


def row(graph: str, fusion: int, count: int | None) -> list[object]:
    model, misses, errors, named = tn.RSOS(graph, fusion), [], [], 0
    for right in (chosen := boundaries(model, count)):
        found = tn.extrapolate(model, right=right, levels=6)
        assert found.prediction is not None
        misses += [*np.abs(found.gaps - found.prediction.gaps)[1:]]
        errors += [*found.gap_errors[1:]]
        name = tn.identify(found)
        named += (is_named := str(right) in name.boundaries and not name.ambiguous)
        if found.notes or not is_named:
            print(graph, fusion, right, *found.notes, name, file=sys.stderr, flush=True)
    covered = np.mean(np.array(misses) <= 2 * np.array(errors))
    worst = [f"{max(x):.0e}" for x in (misses, errors)]
    print(graph, fusion, len(chosen), named, worst, covered, file=sys.stderr, flush=True)
    return [graph, fusion, len(chosen), named, *worst, f"{covered:.0%}"]


if __name__ == "__main__":
    header = ["graph", "p", "boundaries", "named", "worst miss", "largest error", "within 2 errors"]
    table("Limits against the vacuum", header, [row(*x) for x in SETS])
