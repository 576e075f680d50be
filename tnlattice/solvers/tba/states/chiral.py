"""The states of one edge at N = ∞, from those of a long strip."""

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
from tnlattice.solvers.tba.solving.newton import solved
from tnlattice.solvers.tba.states.families import Seeded
from tnlattice.solvers.tba.states.routes import states_at


def _gauge(strip: TSystem, edge: TSystem) -> Sequence[complex]:
    """For q = 0 … g − 2, the constant that turns the strip's t_q into the edge's."""
    far, nodes = np.array([tuning.FREE_FOR_GOOD * strip.g + 0j]), tuple(strip.nodes)
    both = (known_of(strip), far + strip.lattice.edge), (known_of(edge), far)
    a, f, b = np.divide(*(relation_terms(known, nodes, x) for known, x in both))[..., 0]
    gauge = [1 + 0j, complex(a[0] / f[0]) ** 0.5]
    for ratio in b / f:
        gauge.append(ratio / gauge[-2])
    return [
        y * np.divide(*(norm(known, q, x) for known, x in both))[0] for q, y in enumerate(gauge)
    ]


@np.errstate(all="ignore")
def at_the_edge(tower: Seeded) -> States:
    """A free spin stays outside the edge. The other columns are left behind, at x = −∞."""
    seeds = tower.family.seeds.system
    g, p, edge = seeds.g, seeds.lattice.p, min(1.5 * seeds.g, 40)
    strip = states_at(tower, conformal(seeds, np.exp(np.pi * edge) / 4))
    spins = tuple(
        Column(x.level, -1j * tuning.FREE_DISTANCE * g) for x in seeds.columns if x.is_free
    )
    gauge = _gauge(strip.system, TSystem(Ring(g, spins), Chiral(p)))
    system = TSystem(Ring(g, spins, round(gauge[-1].real)), Chiral(p))

    def smooth(q: int, x: np.ndarray) -> np.ndarray:
        return gauge[q] * strip.smooth(q, edge + np.maximum(x.real, -2 / 3 * edge) + 1j * x.imag)

    holes = strip.holes._replace(places=strip.holes.places - edge).packed()
    solution = solved(
        guess := States.fitted(system, tuning.CAREFUL, strip.labels, smooth, holes, True)
    )
    if not solution.stays_near(guess).all():
        raise cannot_vouch("a state of a long strip has no like at N = ∞")
    return regrouped(solution.states)[0]
