"""The states of one edge at N = ∞, from those of a long row."""

from collections.abc import Sequence

import numpy as np

from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.holes import regrouped
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.observables.refinement import cannot_vouch
from tnlattice.solvers.tba.problem.drives.chiral import Chiral
from tnlattice.solvers.tba.problem.equations import relation_terms
from tnlattice.solvers.tba.problem.geometry import Column, Ring
from tnlattice.solvers.tba.problem.norms import known_of, norm
from tnlattice.solvers.tba.problem.plateaus import conformal
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.solving.continuation import continued
from tnlattice.solvers.tba.solving.newton import solved
from tnlattice.solvers.tba.states.families import Seeded


def window(g: int) -> float:
    """The distance from an edge at which t_q has reached its plateaus, well enough to tell them."""
    return min(1.5 * g, 40)


def gauge(old: TSystem, place: float, new: TSystem, new_place: float) -> Sequence[complex]:
    """For q = 0 … g − 2, the constant that turns t_q of one system into that of another.

    Their terms must be in constant ratios near these two places.
    """
    both = [(known_of(x), np.array([y + 0j])) for x, y in ((old, place), (new, new_place))]
    before, after = (np.array(relation_terms(known, tuple(old.nodes), x)) for known, x in both)
    a, f, b = (before / after)[..., 0]
    found = [1 + 0j, complex(a[0] / f[0]) ** 0.5]
    for ratio in b / f:
        found.append(ratio / found[-2])
    return [
        y * np.divide(*(norm(known, q, x) for known, x in both))[0] for q, y in enumerate(found)
    ]


def carried(states: States, end: TSystem, labels: np.ndarray) -> States:
    """Those with these labels, in this order."""
    if len(found := continued(states, end, labels)) < len(labels):
        raise cannot_vouch("a state was lost on the way to or along its flow")
    return found.labelled(labels)


@np.errstate(all="ignore")
def at_the_edge(tower: Seeded, side: int = 1) -> States:
    """At the edge on this side, mirrored if that is the left one.

    A free spin stays outside the edge. The other columns are left behind, at x = −∞.
    """
    seeds = tower.family.seeds.system
    g, p, edge = seeds.g, seeds.lattice.p, window(seeds.g)
    size = np.exp(np.pi * edge) / 2 / len(seeds.geometry.images)
    row = carried(tower.family.seeds, conformal(seeds, size), tower.labels)
    outside = zip(row.system.geometry.levels, row.system.geometry.centres, strict=True)
    spins = tuple(Column(k, -1j * tuning.FREE_DISTANCE * g) for k, x in outside if side * x > edge)
    far = tuning.FREE_FOR_GOOD * g
    factors = gauge(row.system, side * (edge + far), TSystem(Ring(g, spins), Chiral(p)), far)
    system = TSystem(Ring(g, spins, round(factors[-1].real)), Chiral(p))
    signs = side ** row.holes.present.sum(axis=1, keepdims=True)

    def smooth(q: int, x: np.ndarray) -> np.ndarray:
        x = side * (edge + np.maximum(x.real, -2 / 3 * edge) + 1j * x.imag)
        return factors[q] * row.smooth(q, x) * signs ** (q == p)

    holes = row.holes.only(side * row.holes.places.real > 0)
    holes = holes._replace(places=side * holes.places - edge).packed()
    solution = solved(
        guess := States.fitted(system, tuning.CAREFUL, row.labels, smooth, holes, True)
    )
    if not solution.stays_near(guess).all():
        raise cannot_vouch("a state of a long row has no like at N = ∞")
    return regrouped(solution.states)[0]
