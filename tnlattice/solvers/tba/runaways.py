"""Decide which zeros are far: hand those that run out to the series, and take back the others."""

import numpy as np

from tnlattice.solvers.tba.equations import Description
from tnlattice.solvers.tba.grid import SERIES_LEAD, log_cosh, position
from tnlattice.solvers.tba.guesses import last_feature
from tnlattice.solvers.tba.series import Tail
from tnlattice.solvers.tba.zeros import FOLLOWED_WITHIN, Zeros, depth, with_new

# A zero's lead is 2λ times its distance beyond the last feature. From this lead to the tail's it
# may be of either kind, so that it does not go back and forth.
_LEAST_LEAD = SERIES_LEAD - 0.5


def _widest_gap(leads: np.ndarray) -> float:
    """A lead in the band that no zero is close to."""
    points = np.sort([_LEAST_LEAD, SERIES_LEAD, *np.clip(leads, _LEAST_LEAD, SERIES_LEAD)])
    n = np.diff(points).argmax()
    return (points[n] + points[n + 1]) / 2


def _before(zeros: Zeros, cut: float) -> Zeros:
    pairs = zeros.pairs[position(zeros.pairs[:, 0]) < cut]
    return Zeros(zeros.real[position(zeros.real) < cut], zeros.singles, pairs)


def _with_released(zeros: Zeros, places: np.ndarray, within: float) -> Zeros:
    """With those that are in the strip, or `within` of it, as zeros of their own."""
    for x in places:
        if x.imag == 0:
            zeros = zeros._replace(real=np.append(zeros.real, log_cosh(x.real)))
        elif 0 < x.imag < 1 and depth(c := np.cosh(np.pi * x)) > -within:
            zeros = with_new(zeros, c)
    return zeros


def with_far_zeros(state: Description, size: float) -> Description:
    """The same state, with just the zeros of a long lead as far ones."""
    if state.series is None:
        return state
    nodes, zeros, counts = list(state.nodes), list(state.zeros), list(state.series.far_counts)
    tail, last = Tail(state.series, size), last_feature(state, size)
    rate = 2 * np.pi / state.series.coxeter
    for q in state.series.decaying:
        places = tail.x(tail.roots(q))
        leads = rate * (places.real - last)
        if (leads > SERIES_LEAD).sum() <= counts[q] <= (leads > _LEAST_LEAD).sum():
            continue
        cut = _widest_gap(leads)
        count = int((leads > cut).sum())
        kept, released = _before(zeros[q], last + cut / rate), places[count : counts[q]]
        new = _with_released(kept, released, 0 if nodes[q].is_bulk else FOLLOWED_WITHIN)
        # A node's sign is that beyond the last ordinary zeros of its neighbours.
        if (len(new.real) - len(zeros[q].real)) % 2:
            for r in {q - 1, q + 1} & {*range(len(nodes))}:
                nodes[r] = nodes[r]._replace(sign=-nodes[r].sign)
        zeros[q], counts[q] = new, count
    return Description(nodes, zeros, state.series._replace(far_counts=tuple(counts)))
