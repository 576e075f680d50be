"""All the states of one piece up to a given weight, counted against its characters."""

import math
from functools import lru_cache

import numpy as np

from tnlattice.solvers.protocol import DeclinedError, Obstacle
from tnlattice.solvers.tba.equations import LostError
from tnlattice.solvers.tba.pieces import EXACT_AT, Piece, exponents
from tnlattice.solvers.tba.seeds import Nursery
from tnlattice.solvers.tba.states import State, scaled_energy
from tnlattice.transfer.sectors import dimension

# The exact solve that checks a seed, two faces on, has at most so many states.
_LARGEST_CHECK = 1_500_000
_FAR_PAST_THE_SEED = 2
_SMALLEST_SEED, _MOST_SEED_SIZES = 6, 4
# At the far size every scaled energy is this close to its limit.
_NEAR_LIMIT = 0.03
_SAME_ENERGY, _MISREAD = 1e-7, 1e-5
MOST_STATES = 400


class TooSmallError(DeclinedError):
    def __init__(self) -> None:
        super().__init__(Obstacle.SMALL, "the size is not past the seeds of so many levels")


class Tower:
    """It grows when it is asked for more, and keeps what it has."""

    def __init__(self, piece: Piece) -> None:
        self.piece, self._g = piece, piece.model.coxeter
        self._limits: dict[State, float] = {}
        self._nursery: Nursery | None = None
        self._lowest_lost = np.inf
        self._waiting: list[State] = []
        self._trouble = "some states exist at no size that can be solved exactly"
        # The slowest correction falls like N^(−2/period).
        period = max(self._g - piece.model.fusion, piece.model.fusion + 2)
        self._far = 10.0 ** max(4, math.ceil(0.75 * period))

    def _needed(self, reach: float) -> int:
        """How many states lie below the first clear gap above `reach`."""
        count = 16
        while count <= 2 * MOST_STATES:
            known = exponents(self.piece, count)
            if known[0] > reach:
                return 0
            (gaps,) = np.nonzero((known[1:] > reach) & (np.diff(known) > 2 * _NEAR_LIMIT))
            if len(gaps) and gaps[0] < MOST_STATES:
                return int(gaps[0]) + 1
            count *= 2
        raise LostError(f"it would take over {MOST_STATES} states of one tower")

    def _in_hand(self, count: int) -> list[State] | None:
        states = sorted(self._limits, key=self._limits.__getitem__)[:count]
        limits = np.array([self._limits[state] for state in states])
        fits = (
            len(states) == count
            and (abs(limits - exponents(self.piece, count)) < _NEAR_LIMIT).all()
        )
        return states if fits else None

    def _can_check(self, size: int) -> bool:
        return dimension(self.piece.row(size + 2).layout) <= _LARGEST_CHECK

    def _first_size(self, count: int) -> int:
        """A state needs about two faces for each unit by which its fastest particle is excited."""
        known = exponents(self.piece, count)
        size = max(
            _SMALLEST_SEED, int(2 * (known[-1] - known[0]) + math.sqrt(8 * max(known[0], 0)) + 1.5)
        )
        size += (size - self.piece.parity) % 2
        while size > 4 and not self._can_check(size):
            size -= 2
        while not self.piece.row(size).layout.blocks:
            size += 2
        return size

    def _guessed_limit(self, state: State) -> float:
        """The two charges miss the limit on opposite sides."""
        density, size, g = state.rough(state.seed_size), state.seed_size, self._g
        return (
            scaled_energy(density, g, size) + scaled_energy(density, g, size, np.pi / g / 2)
        ) / 2

    def _sow(self, size: int, count: int) -> None:
        """Solve a size exactly, and line up those of its states that are not yet in hand."""
        self._nursery = nursery = Nursery(self.piece.row(size), count)
        u, self._waiting = EXACT_AT * self.piece.model.lam, []
        held = {x: scaled_energy(x.precise(size).density, self._g, size, u) for x in self._limits}
        energies = np.array([seed.energy for seed in nursery.seeds])
        for seed in nursery.seeds:
            twins = [
                state for state, energy in held.items() if abs(energy - seed.energy) < _SAME_ENERGY
            ]
            if len(twins) == (abs(energies - seed.energy) < _SAME_ENERGY).sum():
                continue
            for twin in twins:  # which copy is which cannot be told, so all are seeded anew
                self._limits.pop(twin, None)
            try:
                state = State(nursery.state(seed), self._g, size)
                if (
                    not abs(scaled_energy(state.rough(size), self._g, size, u) - seed.energy)
                    < _MISREAD
                ):
                    raise LostError("the zeros of a seed were misread")
                self._waiting.append(state)
            except LostError as error:
                self._trouble = str(error)
        self._waiting.sort(key=self._guessed_limit)

    def _harvest(self, count: int) -> list[State] | None:
        """Continue the waiting states in turn, until the count is full or they lie too high."""
        too_high, top = 0, exponents(self.piece, count)[-1]
        while (states := self._in_hand(count)) is None and self._waiting and too_high < 3:
            state = self._waiting.pop(0)
            try:
                self._limits[state] = scaled_energy(state.rough(self._far), self._g, self._far)
            except LostError as error:
                self._trouble = str(error)
                if state.reached > _FAR_PAST_THE_SEED * state.seed_size:
                    self._lowest_lost = min(self._lowest_lost, self._guessed_limit(state))
                continue
            too_high = too_high + 1 if self._limits[state] > top + _NEAR_LIMIT else 0
        return states

    def _is_hopeless(self, attempt: int, count: int) -> bool:
        """A state that is lost far from its seed is lost from the next seed too."""
        return attempt >= 2 and self._lowest_lost < exponents(self.piece, count)[-1] + _NEAR_LIMIT

    def states(self, reach: float, size: int) -> list[State]:
        """Every state whose limit is at most `reach`, lowest first, seeded below `size`."""
        if not (count := self._needed(reach)):
            return []
        first = self._first_size(count)
        while not (found := self._harvest(count)):
            seed_size = max(first, self._nursery.size + 2 if self._nursery else 0)
            if seed_size >= size:
                raise TooSmallError
            attempt = (seed_size - first) // 2
            if (
                attempt >= _MOST_SEED_SIZES
                or self._is_hopeless(attempt, count)
                or not self._can_check(seed_size)
            ):
                raise LostError(f"a level of {self.piece} is missing, as {self._trouble}")
            self._sow(seed_size, (2 + attempt) * count + 4)
        if max(state.seed_size for state in found) >= size:
            raise TooSmallError
        return found


tower_of = lru_cache(maxsize=64)(Tower)
