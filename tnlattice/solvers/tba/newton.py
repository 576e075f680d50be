"""Newton's method on a state's equations.

Each level couples only to its two neighbours, so the Jacobian is block tridiagonal in q, and the
work grows like the number of levels. The amplitudes of a series reach every level, and are carried
through the blocks as further right-hand sides.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.equations import Functions, LostError, Solved, Sources, System
from tnlattice.solvers.tba.grid import position
from tnlattice.solvers.tba.matching import NO_SERIES, Match, matched
from tnlattice.solvers.tba.meetings import meetings
from tnlattice.solvers.tba.zeros import Zeros

_MOST_STEPS, _MOST_TAIL_STEPS = 6, 16
# A guess that needs a longer step than this may end on another branch.
_LONGEST_STEP = 1.5
_DAMPED_STEP, _SHORT_STEP, _SETTLED_TAIL = 1.0, 2e-2, 0.1
_SAME_ZERO = 1e-3
_WORST_MISFIT = 1e-3
# A step this short that is no shorter than the last is rounding, grown where 1 + y is tiny. What
# it does to the energy shows between two grids.
_ROUNDING_STEP = 1e-4


class _Step(NamedTuple):
    state: Solved
    length: float  # where it matters to the energy
    has_settled_tail: bool


class _Linearised(NamedTuple):
    """A level's change is `constant` @ (1, the change of the amplitudes)
    + Σ couplings[r] @ (the change of the neighbour r).

    A change lists L at the nodes, then the variables of the zeros. At a node that a series
    holds, it lists by how much the integral equation's y will exceed the series'.
    """

    constant: np.ndarray
    couplings: dict[int, np.ndarray]
    mismatch: np.ndarray  # K ∗ (L + L) − φ
    response: np.ndarray  # y/(1 + y)
    by_series: np.ndarray  # the derivative of K ∗ (L + L)


def _in_variables(
    system: System, q: int, zeros: Sequence[Zeros], parts: tuple[np.ndarray, ...]
) -> list[np.ndarray]:
    """Derivatives in L, ln c and the near c, as one matrix for the unknowns of each neighbour."""
    (by_logs, by_real, by_near), matrices = parts, []
    for r in system.neighbours(q):
        real, near = len(zeros[r].real), len(system.poles[r])
        of_near = by_near[:, :near] @ zeros[r].near_slopes() if near else by_real[:, :0]
        matrices.append(np.hstack([by_logs, by_real[:, :real], of_near]))
        by_real, by_near = by_real[:, real:], by_near[:, near:]
    return matrices


def _combinations(own: Zeros, poles: np.ndarray) -> np.ndarray:
    """[equation, near zero]: a pair has its mean and its divided difference in c², which stay
    apart where the two meet on the real axis or on the edge of the strip."""
    near, first = own.near(), len(own.singles)
    weights = np.diag(poles + 0j)
    for n in range(first, len(near), 2):
        slope = poles[n] ** 2 / (near[n] ** 2 - near[n + 1] ** 2)
        weights[n : n + 2, n : n + 2] = poles[n] * np.array([[0.5, 0.5], [slope, -slope]])
    return weights


def _zero_changes(
    system: System, q: int, state: Sequence[Functions], sources: Sources
) -> np.ndarray:
    """[variable, 1 + the amplitudes + the unknowns of the neighbours], as in `_Linearised`."""
    zeros, node = [x.zeros for x in state], system.nodes[q]
    own, count = zeros[q], len(zeros[q].real)
    c = np.concatenate([np.exp(own.real) + 0j, own.near()])
    is_lower = c.imag < 0
    below = system.below(q, state, sources, c.real + 1j * np.abs(c.imag))
    parts = below.by_logs, below.by_real, below.by_near
    rows = np.column_stack([below.value, below.by_series, *_in_variables(system, q, zeros, parts)])

    turns = np.round((node.branches - below.branches[:count]) / (2 * np.pi))
    of_real = rows[:count].imag.copy()
    of_real[:, 0] += np.pi * (2 * turns + node.integers)
    changes = -of_real / (below.by_own * c)[:count, None].imag
    if not own.has_near:
        return changes

    # Over cosh πx, the logarithm is analytic in c² where a zero passes through the origin.
    rows[:, 0] = system.log_minus_y(q, below)
    rows = rows / below.shifted[:, None]
    by_own = (
        below.by_own / below.shifted
        + rows[:, 0] * np.where(is_lower, c.conj(), c) / below.shifted**2
    )
    rows, by_own = (
        np.where(is_lower[:, None], rows.conj(), rows),
        np.where(is_lower, by_own.conj(), by_own),
    )
    weights = _combinations(own, system.poles[q])
    of_near = (weights @ rows[count:]).real
    matrix = (weights @ (by_own[count:, None] * own.near_slopes())).real
    for n, (_, gamma) in enumerate(own.pairs):
        row = len(own.singles) + 2 * n + 1
        of_divisor = np.array([2, 1 / gamma + gamma / (gamma**2 - 1)])
        matrix[row, row - 1 : row + 1] -= of_near[row, 0] * of_divisor
    return np.vstack([changes, -np.linalg.solve(matrix, of_near)])


def _linearised(system: System, q: int, state: Sequence[Functions]) -> _Linearised:
    zeros, own = [x.zeros for x in state], state[q]
    sources = system.sources(q, zeros)
    mismatch = system.convolved(q, [x.log for x in state], zeros) - own.smooth
    by_real = -1 / np.sinh(np.clip(system.grid.log_cosh_x[:, None] - sources.real, -300, 300))
    by_near = 1 / (sources.near.c - system.cosh[:, None])
    by_near += system.through_near(sources.near, system.grid.weights)
    parts = system.grid.kernel, by_real, by_near
    of_log_y = [x.real for x in _in_variables(system, q, zeros, parts)]
    response = -np.expm1(-own.log - system.log_g(q, zeros))
    by_series = system.through_series(q, system.grid.weights)
    slopes = np.column_stack([mismatch, by_series + sources.by_series, *of_log_y])
    rows, of_terms = response[:, None] * slopes, slice(1, 1 + system.terms)
    if system.tail and system.tail.series.far_counts[q]:
        rows[:, of_terms] -= system.tail.log_g(q, system.grid.x).by_series
    if any(own.zeros.shape):
        of_zeros = _zero_changes(system, q, state, sources)
        if own.zeros.has_near:
            near = own.zeros.near()
            of_log_g = 2 * near / (system.sinh_squared[:, None] + near**2) @ own.zeros.near_slopes()
            rows -= of_log_g.real @ of_zeros[len(own.zeros.real) :]
        rows = np.vstack([rows, of_zeros])
    if system.tail:
        probed, outer = system.probed, slice(system.grid.inner, len(system.grid.x))
        y = (sources.sign * np.exp(sources.log + own.smooth + mismatch))[outer]
        rows[outer] = y[:, None] * slopes[outer]
        rows[outer, 0] = y - np.expm1(probed.value[q])
        rows[outer, of_terms] -= np.exp(probed.value[q])[:, None] * probed.by_series[q]
    stops = 1 + system.terms + np.cumsum([0, *(x.shape[1] for x in of_log_y)])
    couplings = {r: rows[:, stops[n] : stops[n + 1]] for n, r in enumerate(system.neighbours(q))}
    return _Linearised(rows[:, : stops[0]], couplings, mismatch, response, by_series)


def _solve_chain(rows: Sequence[_Linearised]) -> list[np.ndarray]:
    constants: list[np.ndarray] = []
    aheads: list[np.ndarray] = []
    width = rows[0].constant.shape[1]
    for q, row in enumerate(rows):
        ahead = row.couplings.get(q + 1, np.zeros((len(row.constant), 0)))
        right = np.column_stack([row.constant, ahead])
        if q:
            back = row.couplings[q - 1]
            right[:, :width] += back @ constants[-1]
            right = np.linalg.solve(np.eye(len(right)) - back @ aheads[-1], right)
        constants.append(right[:, :width])
        aheads.append(right[:, width:])
    changes = [constants[-1]]
    for constant, ahead in zip(constants[-2::-1], aheads[-2::-1], strict=True):
        changes.insert(0, constant + ahead @ changes[0])
    return changes


class _Change(NamedTuple):
    """Of one level's unknowns."""

    log: np.ndarray
    smooth: np.ndarray
    zeros: np.ndarray


def _felt(system: System, q: int, row: _Linearised, change: _Change) -> np.ndarray:
    """How much a change counts at each node."""
    # Where y is tiny, its logarithm can be far off and do no harm.
    felt = np.abs(change.smooth) * np.clip(20 * np.abs(row.response), 0.05, 1)
    if system.series is None:
        return felt
    if q in system.series.decaying:  # there a change of L hardly shows in any φ
        felt = np.maximum(felt, np.abs(change.log) / 2)
    return felt * (np.arange(len(felt)) < system.grid.inner)


def _changed(guess: Solved, changes: Sequence[_Change], match: Match, share: float) -> Solved:
    system, pairs = guess.system, list(zip(guess.functions, changes, strict=True))
    zeros = [x.zeros.moved(share * d.zeros) for x, d in pairs]
    for meeting in meetings(system.nodes, guess.zeros):
        change = meeting.linear_change(guess.zeros, zeros)
        zeros = meeting.placed(zeros, meeting.variables(guess.zeros) + change)
    if series := system.series:
        series = series._replace(amplitudes=series.amplitudes + share * match.change)
        system = System(system.nodes, system.poles, system.size, system.grid, series)
    smooths = [x.smooth + share * d.smooth for x, d in pairs]
    logs = [x.log + np.clip(share * d.log, -2, 2) for x, d in pairs]
    return Solved(system, system.settled(smooths, logs, zeros))


def _step(guess: Solved) -> _Step:
    (system, state), grid = guess, guess.system.grid
    rows = [_linearised(system, q, state) for q in range(len(state))]
    general, count, match = _solve_chain(rows), len(grid.x), NO_SERIES
    if system.tail:
        match = matched(system.tail, grid, np.vstack([x[grid.inner : count] for x in general]))
    flat, changes = [x @ np.append(1, match.change) for x in general], []
    for q, row in enumerate(rows):
        beside = sum((flat[r][:count] for r in system.neighbours(q)), np.zeros(count))
        smooth = row.mismatch + row.by_series @ match.change + grid.kernel @ beside
        changes.append(_Change(flat[q][:count], smooth, flat[q][count:]))

    felt = [_felt(system, q, rows[q], change) for q, change in enumerate(changes)]
    lengths = np.abs(np.concatenate([*felt, *(x.zeros for x in changes), [match.length]]))
    places = [grid.x] * len(state) + [position(x.zeros.levels()) for x in state] + [[grid.end]]
    # Far beyond the bulk's edge, rounding grows and nothing matters to the energy.
    beyond = np.maximum(np.concatenate(places) - np.log(system.size) / np.pi, 0)
    length, longest = (lengths * np.exp(-4 * grid.lam * beyond)).max(), lengths.max()
    moved = _changed(guess, changes, match, 1 / max(1, longest / _DAMPED_STEP))
    return _Step(moved, length, longest <= _SETTLED_TAIL and match.misfit <= _WORST_MISFIT)


def _has_distinct_real_zeros(state: Sequence[Functions]) -> bool:
    """Two zeros with one integer solve their equations by coinciding, which no state does."""
    spacings = [np.diff(np.sort(x.zeros.real), prepend=-_SAME_ZERO) for x in state]
    return bool((np.concatenate(spacings) > _SAME_ZERO).all())


@np.errstate(all="ignore")
def solve(guess: Solved, tolerance: float) -> tuple[Solved, int]:
    """The solution near the guess, and how many steps it took to come close."""
    state, allowed, long_steps, last = guess, _LONGEST_STEP, 1, np.inf
    for _ in range(_MOST_TAIL_STEPS):
        try:
            state, length, has_settled_tail = _step(state)
        except np.linalg.LinAlgError:
            break
        if not (
            length < allowed
            and long_steps <= _MOST_STEPS
            and _has_distinct_real_zeros(state.functions)
        ):
            break
        if has_settled_tail and (length <= tolerance or last <= length < _ROUNDING_STEP):
            return state, long_steps
        allowed, long_steps = max(1.3 * length, _SHORT_STEP), long_steps + (length > _SHORT_STEP)
        last = length
    raise LostError(f"Newton's method does not settle at N = {guess.system.size:.4g}")
