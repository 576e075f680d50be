"""The solutions of the T-system that belong to levels which another solver has found."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from tnlattice._arrays import picked
from tnlattice.lattice.rows import Row
from tnlattice.report.progress import silent
from tnlattice.solvers.protocol import DeclinedError, Found, Problem, Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.levels import Levels, Request, pooled, refined_parts
from tnlattice.solvers.tba.observables.energies import scaled_energies
from tnlattice.solvers.tba.observables.refinement import cannot_vouch
from tnlattice.solvers.tba.problem.parts import Part, parts_of
from tnlattice.solvers.tba.problem.plateaus import conformal_unit
from tnlattice.solvers.tba.solutions import Solutions
from tnlattice.solvers.tba.solving.continuation import continued
from tnlattice.solvers.tba.states.families import Family, Seeded
from tnlattice.solvers.tba.states.seedings import Seeding
from tnlattice.solvers.tba.states.seeds import seeds
from tnlattice.solvers.tba.states.selection import Chosen, lowest_levels
from tnlattice.transfer.sectors import dimension


def _from_its_own_size(row: Row, part: Part, count: int, exact: Solver) -> Iterator[Chosen]:
    """A row too small for a proof serves as its own seed. Each state comes by itself."""
    layout = part.tower.row(row.size).layout
    if not layout.blocks or dimension(layout) > tuning.LARGEST_SEED:
        return
    if sown := next(seeds(((part.tower, count),), Seeding(row.size, row.size, 0), exact)):
        states, family = continued(sown, part.system), Family(sown, (), sown.system)
        for one in (states.only(slice(n, n + 1)) for n in range(len(states))):
            yield Chosen(part, Seeded(family, one.labels), np.array([len(part.places)]), one)


def _candidates(problem: Problem, exact: Solver) -> Iterator[Chosen]:
    row, parts = problem.row, parts_of(problem.row, True, problem.charges)
    try:
        yield from lowest_levels(row, parts, problem.levels, exact, silent).wanted
    except DeclinedError:
        yield from (y for x in parts for y in _from_its_own_size(row, x, problem.levels, exact))


def _misses(row: Row, pool: Levels, found: Found) -> np.ndarray:
    """[level, candidate], in units of conformal weight or of phase."""
    own, unit = pool.own.value, conformal_unit(row)
    misses = np.abs(np.asarray(found.gaps)[:, None] - own.real + own.real.min()) / unit
    values, phases = np.asarray(found.eigenvalues)[:, None], (own + pool.common.value).imag
    with np.errstate(all="ignore"):
        turns = (
            values.imag - phases
            if row.is_chain
            else np.angle(values * pool.signs * np.exp(1j * phases))
        )
    misses += np.nan_to_num(np.abs(turns)) * np.isfinite(1 / values + values)
    misses += np.asarray(found.sectors)[:, None] != pool.sectors
    if found.labels:
        misses += np.abs(np.asarray(found.labels.spins)[:, None] - pool.spins)
        misses += (np.asarray(found.labels.charges)[:, None] != pool.charges).any(axis=2)
        misses += (
            np.abs(np.sin((np.asarray(found.labels.momenta)[:, None] - pool.momenta) / 2)) > 0.5
        )
    return misses


def identified(problem: Problem, found: Found, exact: Solver) -> Solutions:
    from scipy.optimize import linear_sum_assignment

    row, chosen, parts = problem.row, list[Chosen](), list[Levels]()
    for one in _candidates(problem, exact):
        with suppress(DeclinedError):  # it may be none of those that are wanted
            parts += refined_parts(row, [one], Request(1), silent)
            chosen.append(one)
    if parts:
        misses = _misses(row, pool := pooled(parts), found)
        # At a small size, a state may also be a high one of the next plateau. The lower names it.
        weights = [
            scaled_energies(x.seeded.family.seeds.labelled(x.states.labels)).repeat(x.copies)
            for x in chosen
        ]
        is_equal = misses < 10 * tuning.SAME_LEVEL
        levels, origins = linear_sum_assignment(
            np.where(is_equal, np.nan_to_num(np.concatenate(weights), nan=1e3), 1e9)
        )
        if len(levels) == len(misses) and is_equal[levels, origins].all():
            own = Levels(pool.common, *picked(pool[1:], origins))
            return Solutions(row, chosen, own._replace(origins=origins))
    raise cannot_vouch("a level belongs to no tower that it can follow from this size")
