"""The finite-size correction R = T_q / E of a driven node, where E is the free energy.

In the sea R(x + i/2) R(x − i/2) = 1. So once its holes are taken out, Cauchy's formula gives ln R
deep inside, where it is of order 1/N, from its values near the edges, where it is of order one.
"""

from functools import reduce
from operator import add, and_
from typing import NamedTuple

import numpy as np

from tnlattice._duals import Numbers, plain, slope
from tnlattice.lattice.inversion import column_factors, root_phase
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.arrays import namespace
from tnlattice.solvers.tba.discretisation.basis import Functions
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.discretisation.unknowns import Unknowns
from tnlattice.solvers.tba.problem.drives.lattice import RowProbe
from tnlattice.solvers.tba.problem.drives.protocol import Form, Probe, Sea
from tnlattice.solvers.tba.problem.factors import Factors
from tnlattice.solvers.tba.problem.norms import Known, fixed_norm, known_of, moving_norm
from tnlattice.solvers.tba.problem.plateaus import hamiltonian_probe, pole_distance
from tnlattice.solvers.tba.problem.system import TSystem


class InSea(NamedTuple):
    """R in one sea, as a pure function of a change in the variables and of the unknowns."""

    known: Known
    node: int
    functions: Functions
    factors: Factors  # of E
    constants: Numbers  # [state, 1]: one over the constant of E, with the sign that keeps R near 1
    segments: Numbers  # points across the sea near each edge; none if the sea is too narrow
    images: tuple[int, ...]  # of the segments, in the same sea
    centres: Numbers  # the places of the columns, as far as they lie between the segments
    fixed_norm: Numbers  # at the segments, and then at the centres
    digits: int
    bound: Numbers  # [state, 0 or 1]: Im z of a bound zero behind the segment, or else 0

    def _values(self, change: Numbers, unknowns: Unknowns, x: Numbers, fixed: Numbers) -> Numbers:
        known, q = self.known.moved(change[:-1]), self.node
        logs = self.factors.logs(known.geometry.g, change[:-1], 1j * x, digits=self.digits)
        scale = namespace(x).exp(-(self.factors.powers @ logs) - known.log_damping(q, x))
        smooth = self.functions.values(unknowns.coefficients[q - 1], x)
        return self.constants * smooth * (fixed * moving_norm(known, q, x) * scale)

    def values(self, change: Numbers, unknowns: Unknowns, x: Numbers) -> Numbers:
        """[state, point]: R without its holes."""
        return self._values(change, unknowns, x, fixed_norm(self.known, self.node, x))

    def _own_values(self, change: Numbers, unknowns: Unknowns) -> tuple[Numbers, Numbers]:
        """At the segments and at the centres. Taken together, they are in a program only once."""
        x = namespace(self.segments).concatenate([self.segments, self.centres])
        found = self._values(change, unknowns, x, self.fixed_norm)
        return found[:, : len(self.segments)], found[:, len(self.segments) :]

    def _by_cauchy(self, form: Form, on_segments: Numbers) -> Numbers:
        x, xp = self.segments, namespace(self.segments)
        logs = xp.log(on_segments)
        kernel = sum(form.kernel(image * x) for image in self.images)
        # A zero further in, which is no hole, would wind the logarithm.
        is_plain = abs(plain(logs).imag).max(axis=1) < np.pi / 2
        return xp.where(is_plain, logs @ kernel, np.nan) / (2 * np.pi * tuning.CAUCHY_POINTS)

    def _directly(self, probe: RowProbe, change: Numbers, unknowns: Unknowns) -> Numbers:
        def logs(v: Numbers) -> Numbers:
            return -probe.weight * np.log(self.values(change, unknowns, -1j * v))[:, 0]

        v = probe.v + np.zeros(1, complex)
        return slope(logs, (v, np.ones(1))) if probe.order else logs(v)

    def energies(self, form: Form, change: Numbers, unknowns: Unknowns) -> Numbers:
        """For each state. The real part of −ln R is the correction to the energy."""
        if len(self.segments):
            smooth = self._by_cauchy(form, self._own_values(change, unknowns)[0])
        else:
            smooth = self._directly(form, change, unknowns)  # type: ignore[arg-type]
        z, nodes = unknowns.holes
        holes = sum(form.of_hole(image * (z + 0j)) for image in self.known.geometry.images)
        holes = namespace(z).where(nodes == self.node, holes, 0).sum(axis=1)
        xp, bound = namespace(self.bound), 1j * self.bound
        bound = xp.where(self.bound > 0, form.of_hole(bound) + form.of_hole(-bound), 0).sum(axis=1)
        return bound + smooth + holes

    def keeps_its_tower(self, change: Numbers, unknowns: Unknowns) -> Numbers:
        """Which states have the zeros of E beside each column, as Cauchy's formula presumes.

        Where two zeros of f meet, a state can cross over to another tower.
        """
        is_kept = np.ones(len(unknowns.holes.nodes), bool)
        if not len(self.centres):
            return is_kept
        on_segments, at_centres = self._own_values(change, unknowns)
        for n, x in enumerate(self.centres):
            foretold = self._by_cauchy(RowProbe(1j * x), on_segments)
            ratio = at_centres[:, n] * namespace(x).exp(foretold)
            is_kept = is_kept & (abs(ratio - 1) < tuning.SAME_TOWER)
        return is_kept


class Correction(NamedTuple):
    """The same for all seas together."""

    seas: tuple[InSea, ...]

    def only(self, states: Numbers) -> "Correction":
        return Correction(
            tuple(
                x._replace(constants=x.constants[states], bound=x.bound[states]) for x in self.seas
            )
        )

    def energies(self, probe: Probe, change: Numbers, unknowns: Unknowns) -> Numbers:
        forms = (probe.in_sea(n, change[-1]) for n in range(len(self.seas)))
        return reduce(
            add, (x.energies(y, change, unknowns) for x, y in zip(self.seas, forms, strict=True))
        )

    def keeps_its_tower(self, change: Numbers, unknowns: Unknowns) -> Numbers:
        return reduce(and_, (x.keeps_its_tower(change, unknowns) for x in self.seas))


def _free_energy(system: TSystem, q: int) -> tuple[Factors, complex]:
    """The factors of E, and one over its constant. On a strip that makes R(i/2) = 1."""
    (geometry, drive), units, constant = system, np.eye(len(system.parameters)), 1 + 0j
    factors = [(x, np.zeros(len(units))) for x in geometry.end_energy(q)]
    for x, unit in zip(system.columns, units[len(drive.parameters) :], strict=True):
        own = column_factors(system.g, x.level, q, x.theta, x.branch, geometry.images)
        factors += [(y, y.slope * unit) for y in own]
        constant /= root_phase(system.g, x.level, q, x.branch) ** len(geometry.images)
    return Factors.of(factors, len(units)), constant


def _dry(states: States, sea: Sea) -> tuple[float, float]:
    """The ends of the stretch in which the drive is lost in rounding.

    A free spin may have bound a zero, and stays outside. Two neighbouring fine bases take different
    ends, and so check those too.
    """
    spins = [abs(x.theta.imag) for x in states.system.columns if x.is_free]
    bound, grid = min(spins, default=np.inf) - tuning.CLEARANCE, tuning.EDGE_GRID
    ends = np.minimum(np.array([-sea.start, sea.end]) - tuning.DRY_DEPTH, bound)
    ends = (np.round(ends / grid) - (states.resolution in tuning.FINE[::2])) * grid
    if states.system.geometry.is_even and states.system.columns and np.isinf(sea.end):
        # So may the column at the centre, and the segment keeps clear of it on either side.
        ends[0] = np.copysign(max(abs(ends[0]), tuning.CLEARANCE), ends[0])
    return -ends[0], ends[1]


def bound_zeros(states: States) -> np.ndarray:
    """[state, 0 or 1]: Im z of the zero that a strip's column binds, once all x lie in the sea.

    It sits where the next plateau's free energy has one, and only in the states whose R vanishes.
    """
    system = states.system
    (sea, *_), geometry = system.drive.seas, system.geometry
    if not (geometry.is_even and system.columns and np.isinf(sea.end) and _dry(states, sea)[0] < 0):
        return np.zeros((len(states), 0))
    (column,) = system.columns
    height = 0.5 - pole_distance(system.g, sea.node, column)
    near, far = np.abs(states.smooth(sea.node, np.array([1j * height, 1]))).T
    return (height * (0 < height < 0.5) * (near < tuning.BOUND_ZERO * far))[:, None]


def _in_sea(states: States, sea: Sea) -> tuple[InSea, np.ndarray]:
    system, (z, nodes), count = states.system, states.holes, tuning.CAUCHY_POINTS
    geometry, is_mirrored = system.geometry, system.geometry.is_even and sea.start == -sea.end
    (start, end), across = _dry(states, sea), 1j * ((np.arange(count) + 0.5) / count - 0.5)
    ends = [x for x in (end, start)[: 2 - is_mirrored] if np.isfinite(x)]
    reach = (end - start) / 2 - tuning.CLEARANCE
    middle = (start + end) / 2 if np.isfinite(reach) else ends[0]
    factors, constant = _free_energy(system, sea.node)
    segments = np.add.outer(ends if reach > 0 else [], across).ravel()
    centres = np.unique(np.clip(geometry.centres if 0 < reach < np.inf else [], -reach, reach)) + 0j
    found = InSea(
        known_of(system),
        sea.node,
        states.basis(sea.node).functions,
        factors,
        np.full((len(states), 1), constant),
        segments,
        (1, -1)[: 1 + is_mirrored],
        centres,
        fixed_norm(known_of(system), sea.node, np.append(segments, centres)),
        int(states.resolution.digits),
        bound_zeros(states),
    )
    of_holes = (-1) ** ((nodes == sea.node) & (z.real > middle)).sum(axis=1)
    signs = of_holes
    if not is_mirrored:  # or else the identity point in its middle fixes the sign
        values = found.values(still(system), states.unknowns, middle + across[[count // 2]])
        signs = np.where(values[:, 0].real < 0, -1, 1)
    return found._replace(constants=signs[:, None] * constant), signs * of_holes


@np.errstate(all="ignore")
def correction_of(states: States) -> tuple[Correction, np.ndarray]:
    """With the sign to which R tends in the middle of the sea. On a ring −1 is the momentum π."""
    seas, signs = zip(*(_in_sea(states, x) for x in states.system.drive.seas), strict=True)
    return Correction(seas), signs[0]


def still(system: TSystem) -> np.ndarray:
    """No change in the parameters or in v."""
    return np.zeros(len(system.parameters) + 1, complex)


@np.errstate(all="ignore")
def scaled_energies(states: States, probe: Probe | None = None) -> np.ndarray:
    """By default they tend to Δ − c/24, or Δ + Δ̄ − c/12 on a ring, whatever μ is."""
    own = states.system.drive.probe if probe is None else probe
    return correction_of(states)[0].energies(own, still(states.system), states.unknowns).real


def likely_limits(states: States) -> np.ndarray:
    """At a small size the row and the Hamiltonian miss the limit on opposite sides."""
    chain = states.system.lattice.scaled(hamiltonian_probe(states.system))
    return (scaled_energies(states) + scaled_energies(states, chain)) / 2
