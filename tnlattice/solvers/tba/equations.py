"""The integral equations of one state, on one grid.

    y_q(x) = ± Π_a (c − a)/(c + a) · Π F(c) · exp φ_q(x),       φ_q = K ∗ (L_{q−1} + L_{q+1})

Here c = cosh πx. The a are the real zeros of the two neighbouring levels, with `order` more at the
origin, and the F belong to their near and far zeros. L_q is ln(1 + y_q) less the logarithm of its
own G. Each zero but the far ones has an equation too: y_q = −1 half a unit below it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.grid import Grid
from tnlattice.solvers.tba.series import Logarithm, Series, Tail
from tnlattice.solvers.tba.zeros import Zeros

# Below this y, the unknown is L itself, so that no step carries 1 + y through zero.
_NEAR_MINUS_ONE = -0.4


class LostError(ArithmeticError):
    """The equations of a state could not be solved."""


class Node(NamedTuple):
    """What names a state at one fusion level q."""

    order: int  # y_q vanishes like x^(2·order) at the origin, besides the bulk's x^2N
    is_bulk: bool  # q = p
    sign: float  # of y_q beyond the last zero
    integers: np.ndarray  # the phase of y_q below each real zero, over π
    branches: np.ndarray  # the share of that phase from near zeros, which picks their branch


class Description(NamedTuple):
    """All of a state but its functions on the grid."""

    nodes: Sequence[Node]
    zeros: Sequence[Zeros]
    series: Series | None  # if some 1 + y tends to zero

    @property
    def shape(self) -> list[tuple[int, ...]]:
        """How many zeros there are of each kind."""
        return [*(x.shape for x in self.zeros), self.series.far_counts if self.series else ()]


class Functions(NamedTuple):
    """One level's unknowns."""

    log: np.ndarray  # L
    smooth: np.ndarray  # φ
    zeros: Zeros


def _log_tanh_half(d: np.ndarray) -> np.ndarray:
    """ln |tanh(d/2)|, to full relative precision at both ends."""
    size = np.abs(d) + 1e-300
    small = np.exp(-size)
    near = np.log(-np.expm1(-size))
    return np.where(size < 0.7, near, np.log1p(-np.minimum(small, 0.5))) - np.log1p(small)


def _log_modulus(excess: np.ndarray) -> np.ndarray:
    """ln |1 + excess|, to full relative precision."""
    twice = excess.real * (2 + excess.real) + excess.imag**2
    return np.where(twice > -0.5, np.log1p(np.maximum(twice, -0.5)) / 2, np.log(np.abs(1 + excess)))


class Factors(NamedTuple):
    """Near zeros. A pole of 1 + y at the origin is one with c = 0 and a negative power."""

    c: np.ndarray
    poles: np.ndarray
    powers: np.ndarray

    def excess(self, c: np.ndarray) -> np.ndarray:
        """[point, zero]: F − 1."""
        return -(self.c + self.poles) / (c[:, None] + self.poles)

    def squared_excess(self, sinh_squared: np.ndarray) -> np.ndarray:
        """[point, zero]: G − 1."""
        return (self.c**2 - self.poles**2) / (sinh_squared[:, None] + self.poles**2)

    def log_g(self, x: np.ndarray) -> np.ndarray:
        if not len(self.c):
            return np.zeros(len(x))
        return _log_modulus(self.squared_excess(np.sinh(np.pi * x) ** 2)) @ self.powers


_NO_FACTORS = Factors(np.zeros(0), np.zeros(0), np.zeros(0))


class Sources(NamedTuple):
    """The known factors of y_q at the nodes."""

    real: np.ndarray  # the real zeros of both neighbours
    near: Factors
    log: np.ndarray
    sign: np.ndarray
    by_series: np.ndarray  # [node, term]: the derivative of `log`


class Below(NamedTuple):
    """ln y_q half a unit below some points c₀, and its derivatives, each as [point, …]."""

    value: np.ndarray  # without its sign
    branches: np.ndarray
    shifted: np.ndarray  # cosh πx there
    by_own: np.ndarray  # in c₀
    by_real: np.ndarray  # in the neighbours' ln c
    by_near: np.ndarray  # in their near zeros' c
    by_logs: np.ndarray
    by_series: np.ndarray


class System:
    """A state's equations at one size. `poles` belong to each level's near zeros."""

    def __init__(
        self,
        nodes: Sequence[Node],
        poles: Sequence[np.ndarray],
        size: float,
        grid: Grid,
        series: Series | None,
    ) -> None:
        self.nodes, self.poles, self.size, self.grid = nodes, poles, size, grid
        self.series, self.tail = series, None if series is None else Tail(series, size)
        self.terms = 0 if series is None else len(series.amplitudes)
        self._at_origin = _log_tanh_half(grid.log_cosh_x)
        self.cosh, self.sinh_squared = np.exp(grid.log_cosh_x), np.expm1(2 * grid.log_cosh_x)

    def neighbours(self, q: int) -> list[int]:
        return [r for r in (q - 1, q + 1) if 0 <= r < len(self.nodes)]

    def _tail_with_far_zeros(self, levels: Sequence[int]) -> Tail | None:
        return self.tail if self.series and any(self.series.far_counts[q] for q in levels) else None

    @cached_property
    def _beyond(self) -> Logarithm:
        """The series' ln(1 + y) less its far ln G, on the points beyond the grid's end."""
        x, count = self.grid.w[self.grid.inner :], len(self.nodes)
        if self.tail is None:
            return Logarithm(np.zeros((count, len(x))), np.zeros((count, len(x), 0)))
        logs = self.tail.logs(x)
        for q in filter(lambda q: self._tail_with_far_zeros([q]), range(count)):
            for whole, of_g in zip(logs, self.tail.log_g(q, x), strict=True):
                whole[q] -= of_g
        return logs

    @cached_property
    def probed(self) -> Logarithm:
        """The series' ln(1 + y) where it is matched."""
        assert self.tail is not None
        return self.tail.logs(self.grid.x[self.grid.inner :])

    def on_points(
        self, levels: Sequence[int], logs: Sequence[np.ndarray], zeros: Sequence[Zeros]
    ) -> np.ndarray:
        """The sum of these levels' L on the quadrature points."""
        total = self.grid.extended(sum((logs[q] for q in levels), np.zeros(len(self.grid.x))))
        if self.series:
            near, outer = self.factors(levels, zeros), slice(self.grid.inner, None)
            total[outer] += self._beyond.value[levels].sum(axis=0)
            total[outer] -= near.log_g(self.grid.w[outer])
        return total

    def through_series(self, q: int, weights: np.ndarray) -> np.ndarray:
        """[…, term]: the derivative of `weights` @ (L_{q−1} + L_{q+1}) in the amplitudes."""
        slopes = self._beyond.by_series[self.neighbours(q)].sum(axis=0)
        return weights[..., self.grid.inner :] @ slopes

    def through_near(self, near: Factors, weights: np.ndarray) -> np.ndarray | float:
        """[…, near zero]: the same derivative in each c, through its G where a series holds L."""
        if not (self.series and len(near.c)):
            return 0.0
        sinh = np.sinh(np.pi * self.grid.w[self.grid.inner :, None])
        return weights[..., self.grid.inner :] @ (-2 * near.c / (sinh**2 + near.c**2))

    def _order(self, q: int) -> float:
        return self.nodes[q].order + self.size * self.nodes[q].is_bulk

    def factors(self, levels: Sequence[int], zeros: Sequence[Zeros]) -> Factors:
        """The near zeros of these levels in turn, and last their poles at the origin."""
        c = [zeros[q].near() for q in levels if zeros[q].has_near]
        power = sum(min(self._order(q), 0) for q in levels)
        if not c and not power:
            return _NO_FACTORS
        poles = [self.poles[q] for q in levels]
        extra = [0j] if power < 0 else []
        c_all = np.concatenate([*c, extra])
        powers = np.append(np.ones(len(c_all) - len(extra)), [power] * len(extra))
        return Factors(c_all, np.concatenate([*poles, np.ones(len(extra))]), powers)

    def log_g(self, q: int, zeros: Sequence[Zeros], x: np.ndarray | None = None) -> np.ndarray:
        """At the nodes, unless `x` is given."""
        x = self.grid.x if x is None else x
        log = self.factors([q], zeros).log_g(x)
        if tail := self._tail_with_far_zeros([q]):
            log += tail.log_g(q, x).value
        return log

    def sources(self, q: int, zeros: Sequence[Zeros]) -> Sources:
        real = np.concatenate([np.zeros(0), *(zeros[r].real for r in self.neighbours(q))])
        distance, near = (
            self.grid.log_cosh_x[:, None] - real,
            self.factors(self.neighbours(q), zeros),
        )
        log = self._order(q) * self._at_origin + _log_tanh_half(distance).sum(axis=1)
        sign = self.nodes[q].sign * np.sign(distance).prod(axis=1)
        if len(near.c):
            excess = near.excess(self.cosh)
            log = log + _log_modulus(excess) @ near.powers
            sign = sign * np.sign(1 + excess.real).prod(axis=1)
        by_series = np.zeros((len(log), self.terms))
        if tail := self._tail_with_far_zeros(self.neighbours(q)):
            far, _ = tail.far_factor(self.neighbours(q), self.grid.x)
            log, sign = log + far.value.real, sign * np.sign(np.cos(far.value.imag))
            by_series = far.by_series.real
        return Sources(real, near, log, sign, by_series)

    def convolved(self, q: int, logs: Sequence[np.ndarray], zeros: Sequence[Zeros]) -> np.ndarray:
        return self.grid.weights @ self.on_points(self.neighbours(q), logs, zeros)

    def settled(
        self, smooths: Sequence[np.ndarray], logs: Sequence[np.ndarray], zeros: Sequence[Zeros]
    ) -> list[Functions]:
        """Consistent unknowns from guesses of both φ and L. Each point trusts the safer one."""
        found = []
        for q, smooth in enumerate(smooths):
            sources, log_g = self.sources(q, zeros), self.log_g(q, zeros)
            y, whole = sources.sign * np.exp(np.minimum(sources.log + smooth, 300)), logs[q] + log_g
            by_log = (y < _NEAR_MINUS_ONE) & (whole < -0.2)
            whole = np.where(by_log, whole, np.log1p(np.maximum(y, -0.9)))
            own = np.log1p(-np.exp(np.minimum(whole, -0.1))) - sources.log
            found.append(
                Functions(whole - log_g, np.where(by_log | (y < -0.9), own, smooth), zeros[q])
            )
        return found

    def below(self, q: int, state: Sequence[Functions], sources: Sources, c: np.ndarray) -> Below:
        """`c` lies in the upper half-plane, and is taken to be a zero of the level q."""
        grid, near, x = self.grid, sources.near, np.arccosh(c) / np.pi
        sinh = np.sqrt(c - 1) * np.sqrt(c + 1)
        shifted, stretch = -1j * sinh, c / sinh  # the second is d sinh/dc

        counts = np.append(np.ones(len(sources.real)), self._order(q))
        a = np.exp(np.append(sources.real, 0))
        value = -2j * np.arctan(a / sinh[:, None]) @ counts
        by_real = -2j * sinh[:, None] * a / (sinh[:, None] ** 2 + a**2)
        by_own = -(by_real @ counts) * stretch / sinh

        cosh_w = np.exp(grid.log_cosh_w)
        kernel = grid.step * shifted[:, None] / (cosh_w - c[:, None] ** 2 / cosh_w)
        terms = kernel * self.on_points(
            self.neighbours(q), [x.log for x in state], [x.zeros for x in state]
        )
        value = value + terms.sum(axis=1)
        by_own = by_own + terms.sum(axis=1) * stretch / sinh
        by_own = by_own + 2 * c * (terms * kernel / cosh_w).sum(axis=1) / (grid.step * shifted)
        by_logs, branches, by_near = grid.on_nodes(kernel), np.zeros(len(c)), a[:0] * c[:, None]
        by_series, tail = (
            self.through_series(q, kernel),
            self._tail_with_far_zeros(self.neighbours(q)),
        )
        if len(near.c) or tail:
            # The kernel's pole needs a correction of the midpoint rule. At a zero, L is −ln G.
            share = 1 - 1 / (1 + np.exp(2j * np.pi * x / grid.step))
            share_slope = 2j * share * (1 - share) / (grid.step * sinh)
        if len(near.c):
            log_g = np.log(1 + near.squared_excess(sinh**2)) @ near.powers
            log_g = log_g.real + 1j * np.arctan(np.tan(log_g.imag))
            of_factors = np.log(1 + near.excess(shifted)) @ near.powers
            value, branches = value + of_factors - share * log_g, of_factors.imag
            in_f = 1 / (shifted[:, None] - near.c)
            in_g = 1 / (sinh[:, None] ** 2 + near.c**2)
            by_near = self.through_near(near, kernel) - in_f - share[:, None] * 2 * near.c * in_g
            f_slope = (in_f - 1 / (shifted[:, None] + near.poles)) @ near.powers * -1j * stretch
            g_slope = (in_g - 1 / (sinh[:, None] ** 2 + near.poles**2)) @ near.powers * 2 * c
            by_own = by_own + f_slope - share * g_slope - share_slope * log_g
        if tail:
            lower, lower_slope = tail.far_factor(self.neighbours(q), x - 0.5j)
            upper, upper_slope = tail.far_factor(self.neighbours(q), x + 0.5j)
            log_g = lower.value + upper.value
            value, branches = value + lower.value - share * log_g, branches + lower.value.imag
            by_x = lower_slope - share * (lower_slope + upper_slope)
            by_own = by_own + by_x / (np.pi * sinh) - share_slope * log_g
            by_series += lower.by_series - share[:, None] * (lower.by_series + upper.by_series)
        return Below(value, branches, shifted, by_own, by_real[:, :-1], by_near, by_logs, by_series)

    def log_minus_y(self, q: int, below: Below) -> np.ndarray:
        """On the branch that vanishes at a zero."""
        turned = below.value.imag + np.pi * (self.nodes[q].sign > 0)
        return below.value.real + 1j * (turned - 2 * np.pi * np.round(turned / (2 * np.pi)))


class Solved(NamedTuple):
    system: System
    functions: list[Functions]

    @property
    def zeros(self) -> list[Zeros]:
        return [x.zeros for x in self.functions]

    def on_points(self, q: int) -> np.ndarray:
        """L_q on the quadrature points."""
        return self.system.on_points([q], [x.log for x in self.functions], self.zeros)

    @property
    def description(self) -> Description:
        return Description(self.system.nodes, self.zeros, self.system.series)
