"""The field and the quantum numbers of the states of one edge at N = ∞.

A real zero of t_q is a 1-string. Both it and a 2-string make y_q(x + i/2) = −1, so the phase of y_q
counts the strings beyond it, as in the work of O'Brien, Pearce and Warnaar.
"""

from collections.abc import Callable

import numpy as np

from tnlattice.cft._coset import CosetTheory, representative
from tnlattice.solvers.protocol import StateName
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.observables.refinement import cannot_vouch
from tnlattice.solvers.tba.problem.geometry import Ring
from tnlattice.solvers.tba.solving.newton import solved
from tnlattice.solvers.tba.states.chiral import carried, gauge, window

_SPACING = 0.01


def _index(plateau: complex, period: int) -> int:
    """The n for which 2 cos(πn/period) is nearest."""
    return 1 + int(np.abs(plateau - 2 * np.cos(np.pi * np.arange(1, period) / period)).argmin())


def _clear_of_noise(values: np.ndarray) -> np.ndarray:
    """Where t_q dies out at an end of the line, it keeps the last value that has digits."""
    (known,) = np.nonzero(np.abs(values) > tuning.ZERO_MODE)
    return values[np.arange(len(values)).clip(known[0], known[-1])] if len(known) else 0 * values


def _name(state: States, factors: np.ndarray) -> StateName:
    """The `factors` take it to the equations without columns."""
    system, (z, nodes), (p,) = state.system, state.holes, state.system.drive.nodes
    g = system.g
    q = np.arange(system.g - 1)
    x = np.arange(window(system.g), -window(system.g), -_SPACING)

    def along(line: np.ndarray, function: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
        own = [_clear_of_noise(function(n, line)[0]) for n in system.nodes]
        return np.pad(own, ((1, 1), (0, 0)), constant_values=1) * factors[:, None]

    axis, above = along(x + 0j, state.smooth).real, along(x + 0.5j, state.at)
    # Outside t_1 is 2 cos sλ. In the sea t_1 and t_{p+1}/t_p are the same for l + 1 and for r.
    r, l = _index(above[p + 1, -1] / above[p, -1], g - p), _index(above[1, -1], p + 2) - 1
    coset, own = CosetTheory(g, p), (r, _index(above[1, 0], g), l)
    label = representative(coset, own)
    # The partner label has the other sign for odd q. A fixed point is its own partner.
    is_partner = axis[1, 0] < 0 if own == coset.fixed_point else own != label
    signs = (-1) ** (is_partner * q[:, None])
    # A t_q that vanishes at infinity counts there with the sign that it has for a little less s.
    limits = np.sign(np.sin((q[:, None] + 1) * (label[1] - 1e-6) * system.geometry.lam))
    axis, above = (np.hstack([limits, signs * y]) for y in (axis, above))
    x, phases, numbers = np.append(x[0] + _SPACING, x), np.unwrap(np.angle(above + 0j)), []
    for n in system.nodes:
        zeros = x[np.flatnonzero(axis[n, 1:] * axis[n, :-1] < 0)] - _SPACING / 2
        zeros = np.sort(np.append(zeros, z[nodes == n]))[::-1]
        phase = phases[n - 1] + phases[n + 1]
        phase = np.interp(-zeros, -x, phase - phase[0] + phase[0] % (2 * np.pi))
        phase += system.drive.counting(np.full(len(zeros), n), zeros) * (n == p)
        strings = (phase / np.pi - 1) / 2
        if (np.abs(strings - np.round(strings)) > 0.25).any():
            raise cannot_vouch("a zero of a state is no 1-string")
        numbers.append(
            tuple((np.round(strings) - np.arange(len(zeros))).astype(int)[::-1].tolist())
        )
    return StateName(label, tuple(numbers))


@np.errstate(all="ignore")
def names_of(states: States, labels: np.ndarray, side: int = 1) -> list[StateName]:
    """Once the columns have gone far outside the sea, or far inside it if `side` is −1."""
    g, reach = states.system.g, window(states.system.g)
    system = states.system.with_thetas([-3j * side * reach] * len(states.system.columns))
    solution = solved(guess := carried(states, system, labels).refitted(tuning.FINE[0]))
    if not solution.stays_near(guess).all():
        raise cannot_vouch("a state becomes another on a finer basis")
    factors = np.array(gauge(system, 0, system._replace(geometry=Ring(g)), 0))
    return [_name(solution.states.only(slice(n, n + 1)), factors) for n in range(len(labels))]
