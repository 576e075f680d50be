"""The numbers that a user gets, with their derivatives, from the levels."""

from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array, is_traced, known
from tnlattice.lattice.rows import Row
from tnlattice.solvers.protocol import Derivatives, Found, Labels, Partials
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.levels import Levels
from tnlattice.solvers.tba.problem.factors import Jet


class Answer(NamedTuple):
    """All arithmetic is done on the host, as JAX would compile each step of it."""

    # Of the energies, the gaps and the eigenvalues. Derivatives are complex, as an angle may be.
    jets: tuple[Jet, ...]
    errors: Array
    residuals: Array
    sectors: Array
    labels: Labels
    is_real: Array
    converged: Array

    @staticmethod
    def unknown(count: int, angles: int) -> "Answer":
        def jet(value: complex) -> Jet:
            return Jet(
                np.full(count, value),
                *(np.full((count, *[angles] * n), np.nan * 1j) for n in (1, 2)),
            )

        jets, nothing = (jet(np.nan), jet(np.nan), jet(np.nan * 1j)), np.full(count, np.nan)
        labels, no = Labels.unknown(count), np.zeros((), bool)
        return Answer(jets, nothing, nothing, np.zeros(count, int), labels, no, no)


@np.errstate(over="ignore", invalid="ignore")
def _exponential(signs: np.ndarray, total: Jet) -> Jet:
    """Past the range of a float an eigenvalue is ±∞ or 0, and never NaN."""
    modulus, sine = signs * np.exp(-total.value.real), -np.sin(total.value.imag)
    # Rounding must not give an infinite real eigenvalue an infinite imaginary part.
    is_rounding = np.isinf(modulus) & (np.abs(sine) < tuning.REAL_WITHIN)
    parts = modulus * np.cos(total.value.imag), np.where(is_rounding, 0, modulus) * sine
    value = np.stack(parts, -1).view(complex)
    second = total.first[:, None] * total.first[:, :, None] - total.second
    return Jet(value[:, 0], -value * total.first, value[..., None] * second)


def answer_of(row: Row, levels: Levels) -> Answer:
    total, phases = levels.own.plus(levels.common), (levels.own.value + levels.common.value).imag
    jets = (
        *(x._replace(value=x.value.real) for x in (total, Jet(*(y - y[0] for y in levels.own)))),
        total if row.is_chain else _exponential(levels.signs, total),
    )
    errors = (levels.errors + levels.errors[0]) * (np.arange(len(phases)) > 0)
    is_real = np.abs(phases if row.is_chain else np.sin(phases)).max() < tuning.REAL_WITHIN
    labels = Labels(levels.spins, levels.charges, levels.momenta)
    return Answer(
        jets, errors, levels.residuals, levels.sectors, labels, is_real, np.ones((), bool)
    )


def _is_real(row: Row, answer: Answer) -> bool:
    """Where only a running program has the levels, it takes the conformal regime to be sure."""
    if any(x.dtype.kind == "c" for x in row.angles.flat()):
        return False
    if row.is_ring:
        return row.is_uniform and bool(row.is_chain or known(row.angles.u) == row.model.lam / 2)
    if (is_real := known(answer.is_real)) is not None:
        return bool(is_real)
    strips = row.layout.blocks.values()
    has_one_column = all(len(x.columns) <= 1 for y in strips for x in (y.left, y.right))  # type: ignore[union-attr]
    is_fixed = not is_traced(*row.angles.left, *row.angles.right)
    return row.given.mu is None and (has_one_column or (is_fixed and row.has_conformal_ends()))


def as_found(row: Row, answer: Answer, partials: Partials) -> Found:
    (energies, gaps, eigenvalues), (places, order) = answer.jets, partials

    def tables(jet: Jet) -> Derivatives:
        picks = np.array([[x == n for x in places] for n in range(len(jet.first.T))], float)
        return Derivatives(
            jet.first.real @ picks, picks.T @ jet.second.real @ picks if order == 2 else None
        )

    return Found(
        eigenvalues=eigenvalues.value.real if _is_real(row, answer) else eigenvalues.value,
        energies=energies.value,
        gaps=gaps.value,
        errors=answer.errors,
        residuals=answer.residuals,
        sectors=answer.sectors,
        converged=answer.converged,
        of_energies=tables(energies) if order else None,
        of_gaps=tables(gaps) if order else None,
        labels=answer.labels if row.is_ring else None,
    )
