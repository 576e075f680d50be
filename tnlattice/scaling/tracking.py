"""Tell which level is which as N changes. Levels cross, so their sorted order is not enough."""

import numpy as np

from tnlattice.scaling.fitting import SMOOTHEST, TRANSFER

_MEMORY = 6
_FAR = 30.0
_LARGEST_JUMP = np.array([0.08, 0.15])
_OFFSET = 0.1  # keeps the inverse of a zero gap finite
_FIRST_DRIFT = np.array([0.15, 1.0])  # of each feature, per relative change of N


def _continued(x: np.ndarray, tracks: np.ndarray, to: float) -> tuple[np.ndarray, np.ndarray]:
    """Each track's value at `to` and its doubt, from Newton's series cut at its smallest term."""
    guess, doubt = tracks[-1], np.full(tracks.shape[1:], np.inf)
    partial, differences, factor = tracks[-1], tracks, 1.0
    for degree in range(1, len(x)):
        differences = np.diff(differences, axis=0) / (x[degree:] - x[:-degree])[:, None, None]
        factor *= to - x[-degree]
        term = np.abs(differences[-1] * factor)
        partial = partial + differences[-1] * factor
        better = (term < doubt) | (degree <= 2)
        guess, doubt = np.where(better, partial, guess), np.where(better, term, doubt)
    return guess, doubt


def _features(sizes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Nearly constant numbers that mark a level, as [size, level, feature].

    Two charges have the same limit. Their mean is the level's weight, and their difference falls
    like 1/N² with a coefficient that tells apart the states of one weight.
    """
    weight = 1 / (gaps.mean(axis=2) + _OFFSET)
    return np.stack(
        [weight, (gaps[..., TRANSFER] - gaps[..., SMOOTHEST]) * weight * sizes[:, None] ** 2],
        axis=2,
    )


def follow_sizes(sizes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Reorder the scaled gaps [size, level, charge] so that each level is smooth in 1/N.

    The sizes rise, and NaN stands for the levels that a small size lacks. The result has the
    order of the largest size.
    """
    from scipy.optimize import linear_sum_assignment

    x, features, gaps = 1 / sizes[::-1], _features(sizes, gaps)[::-1], gaps[::-1].copy()
    for row in range(1, len(x)):
        first = max(0, row - _MEMORY)
        if row == 1:
            guess = features[0]
            doubt = (np.abs(guess) + np.array([0, 1])) * _FIRST_DRIFT * (x[1] / x[0] - 1)
        else:
            guess, doubt = _continued(x[first:row], features[first:row], x[row])
        # The cost grows slowly, so one lost track cannot push all the others off theirs.
        misfit = (guess[:, None] - features[row]) / (doubt[:, None] + 1e-9)
        # A level that was not computed at this size has no match, and its track ends.
        jump = np.abs(guess[:, None] - features[row]) / (np.abs(guess[:, None]) + np.array([0, 5]))
        cost = np.where(
            (jump < _LARGEST_JUMP).all(axis=2),
            np.minimum(np.log1p((misfit**2).sum(axis=2)), _FAR / 2),
            _FAR,
        )
        chosen = linear_sum_assignment(cost)[1]
        lost = np.where(cost[np.arange(len(cost)), chosen] == _FAR, np.nan, 0)[:, None]
        features[row], gaps[row] = features[row, chosen] + lost, gaps[row, chosen] + lost
    return gaps[::-1]
