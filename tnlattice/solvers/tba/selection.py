"""The lowest levels of a row among its towers, with the estimate that none is missing."""

import logging
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.rows import Row
from tnlattice.report.progress import Report
from tnlattice.solvers.protocol import Solver
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.chain import Chain
from tnlattice.solvers.tba.energies import scaled_energies
from tnlattice.solvers.tba.fixed_points import share_of, taken
from tnlattice.solvers.tba.free_energy import offset, probe_of
from tnlattice.solvers.tba.homes import bare_chain, home_label, pole_distance
from tnlattice.solvers.tba.parts import Copy, Part
from tnlattice.solvers.tba.pieces import Piece, RingPiece, exponents
from tnlattice.solvers.tba.routes import states_at
from tnlattice.solvers.tba.seeds import handedness
from tnlattice.solvers.tba.states import States
from tnlattice.solvers.tba.towers import (
    Tower,
    cannot_vouch,
    count_up_to,
    too_small,
    towers_of,
)
from tnlattice.solvers.tba.tuning import Ways

_log = logging.getLogger(__name__)


class Held(NamedTuple):
    """The states of one part that are in hand."""

    part: Part
    tower: Tower
    copies: np.ndarray  # of each state in the row, which may have none of some


class Chosen(NamedTuple):
    part: Part
    tower: Tower
    states: States
    copies: np.ndarray

    @property
    def places(self) -> list[Copy]:
        """Of every copy of every state."""
        return [x for count in self.copies for x in self.part.places[:count]]


def _slowing(row: Row) -> float:
    """One over the speed of sound, in units of that at μ = pλ."""
    return float(np.cos(np.pi * bare_chain(row).bulk.real))


def _band_top(row: Row) -> float:
    """The most scaled energy that one particle can have under the Hamiltonian."""
    return bare_chain(row).width / np.pi * _slowing(row)


def conformal_unit(row: Row) -> float:
    """The energy in which gaps tend to conformal weights. Away from μ = pλ it is not `gap_unit`."""
    return probe_of(row).unit(row.size) / _slowing(row)


def offsets_of(row: Row, parts: Sequence[Part]) -> list[float]:
    """In units of conformal weight."""
    return [float(offset(row, x).value.real) / conformal_unit(row) for x in parts]


def reach_for(row: Row, parts: Sequence[Part], offsets: Sequence[float], count: int) -> float:
    """The limit of the last level that is wanted. It only decides how many states are seeded."""
    count = int(count / share_of(row))
    limits = [
        np.repeat(exponents(x.piece, count), x.copies) + y
        for x, y in zip(parts, offsets, strict=True)
    ]
    return float(np.sort(np.concatenate(limits))[count - 1]) + tuning.NEAR_LIMIT


def _copies(row: Row, part: Part, tower: Tower) -> np.ndarray:
    """Of each state. One sublattice of a ring lacks the zero modes."""
    copies, piece = np.full(len(tower.labels), part.copies), part.piece
    if isinstance(piece, RingPiece) and piece.is_own_partner and (index := piece.torus.index):
        last = list(row.layout.blocks)[part.places[-1].block]
        is_zero = handedness(tower.family.stations[0].now.labelled(tower.labels)) == 0
        copies[np.flatnonzero(is_zero)[: abs(index)]] -= last == ("even" if index > 0 else "odd")
    return copies


def held_up_to(
    row: Row, parts: Sequence[Part], reaches: Sequence[float], exact: Solver, report: Report
) -> list[Held]:
    """Each part has its own reach, which leaves out its offset."""
    counts = {x: n for x, y in zip(parts, reaches, strict=True) if (n := count_up_to(x.piece, y))}
    homes, towers = list(dict.fromkeys(x.piece.home for x in counts)), dict[Piece, Tower]()
    for done, home in enumerate(homes):
        report(done, len(homes))
        rising = sorted((x for x in counts if x.piece.home == home), key=counts.__getitem__)
        wanted = {x.piece: counts[x] for x in rising}  # the most that any part wants of a piece
        towers |= zip(wanted, towers_of(tuple(wanted.items()), row, exact), strict=True)
    found = [Held(x, y := towers[x.piece], _copies(row, x, y)) for x in counts]
    if share_of(row) == 1:
        return found
    groups = [list(x) for _, x in groupby(found, lambda x: (x.part.block, x.part.columns))]
    copies = [y for x in groups for y in taken(row, [(h.part, h.tower) for h in x], exact)]
    return [x._replace(copies=y) for x, y in zip(found, copies, strict=True)]


def _band(row: Row, parts: Sequence[Part]) -> float:
    """The scaled energy from which on a state may be bound to a column, and be in no tower."""
    g, p = row.model.coxeter, row.model.fusion
    columns = [x for part in parts for x in part.columns if not x.is_free]
    binding = [abs(x.theta.imag) for x in columns if pole_distance(g, p, x) < tuning.BINDING_RANGE]
    return tuning.KEPT_BAND * _band_top(row) / np.cosh(np.pi * max(binding, default=0))


def _foreseen_fall(chain: Chain) -> float:
    """From the columns alone, as the states in hand may be those that feel them least.

    A column carries fields of the weights 1 + 2/period. They die away from the sea's edge.
    """
    g, p, total = chain.g, chain.p, 0.0
    for column in chain.columns:
        r, _, l = home_label(g, p, column)
        periods = [g] * column.is_free + [g - p] * (1 < r < g - p - 1) + [p + 2] * (0 < l < p)
        distance = (abs(column.theta.imag) - chain.edge) * (1 if column.is_free else -1)
        strength = np.exp(-2 * np.pi * max(distance, 0) / max(periods, default=2))
        total += tuning.FIELD_FALL * strength + tuning.FACES_OF_A_COLUMN / chain.width
    return min(total, tuning.LARGEST_FALL)


def _with_a_sample(part: Part, reach: float, rise: float) -> float:
    """The reach, stretched for a tower that has too few states within it to show how it falls."""
    stretched = reach + _foreseen_fall(part.chain) * np.sqrt(rise + 1)
    return max(reach, min(stretched, exponents(part.piece, tuning.FAIR_SAMPLE)[-1]))


def _floor(
    row: Row, parts: Sequence[Part], offsets: Sequence[float], energies: dict[Part, np.ndarray]
) -> float:
    """A scaled energy below which every level is in hand. `energies` leave out the offsets."""
    ground, size = min(exponents(x.piece, 1)[0] for x in parts), bare_chain(row).width

    def rise(limits: np.ndarray) -> np.ndarray:
        """The lowest that a weight can lie is as one particle. At μ = pλ its band is a sine."""
        momentum = np.minimum(np.pi * (limits - ground) / size, np.pi / 2)
        return _band_top(row) * np.sin(
            np.arctan2(np.sin(momentum), _slowing(row) * np.cos(momentum))
        )

    rises = np.concatenate([rise(exponents(x.piece, len(y))) for x, y in energies.items()])
    drifts = (np.concatenate(list(energies.values())) - ground - rises) / np.sqrt(rises + 1)
    margin = tuning.FALL_MARGIN * max(-drifts.min(), 0)
    margin += tuning.RISE_MARGIN * np.clip(drifts.max(), 0, tuning.LARGEST_RISE)
    is_sparse = [len(energies.get(x, ())) < tuning.FAIR_SAMPLE for x in parts]
    margin = np.maximum(margin, np.multiply(is_sparse, [_foreseen_fall(x.chain) for x in parts]))
    nexts = rise(np.array([exponents(x.piece, len(energies.get(x, ())) + 1)[-1] for x in parts]))
    lowest = (nexts - margin * np.sqrt(nexts + 1) + offsets).min()
    return ground + min(lowest, _band(row, parts))


def lowest_levels(
    row: Row,
    parts: Sequence[Part],
    count: int,
    exact: Solver,
    report: Report,
    ways: Ways = (),
    least_reach: float = -np.inf,
) -> tuple[list[Chosen], float]:
    """The `count` lowest levels, and any that may tie with the last; and the reach that it took."""
    offsets, probe = offsets_of(row, parts), probe_of(row)
    offset_of, reach = dict(zip(parts, offsets, strict=True)), reach_for(row, parts, offsets, count)
    ground, reach = reach_for(row, parts, offsets, 1), max(reach, least_reach)
    while True:
        reaches = [_with_a_sample(x, reach - offset_of[x], reach - ground) for x in parts]
        helds = held_up_to(row, parts, reaches, exact, report)
        states = [states_at(x.tower, x.part.chain, ways) for x in helds]
        own = {x.part: scaled_energies(y, probe) for x, y in zip(helds, states, strict=True)}
        energies = [own[x.part] + offset_of[x.part] for x in helds]
        levels = np.concatenate(
            [np.repeat(y, x.copies) for x, y in zip(helds, energies, strict=True)]
        )
        if np.isnan(levels).any():
            raise cannot_vouch("a state has a zero deep in the sea")
        cut = (
            np.sort(levels)[count - 1] + 2 * tuning.ROUGH_ERROR
            if len(levels) >= count
            else reach + 1
        )
        if cut < (floor := _floor(row, parts, offsets, own)) and len(levels) >= count:
            wanted = [(y <= cut) & (x.copies > 0) for x, y in zip(helds, energies, strict=True)]
            return [
                Chosen(x.part, x.tower, y.only(which), x.copies[which])
                for x, y, which in zip(helds, states, wanted, strict=True)
                if which.any()
            ], reach
        nexts = [exponents(x.piece, len(own.get(x, ())) + 1)[-1] + offset_of[x] for x in parts]
        reach = min(nexts) + tuning.NEAR_LIMIT + np.clip((cut - floor) / 2, 0, 1)
        if reach - ground > _band(row, parts):
            raise too_small()
        _log.info("a level that is not in hand may be among the lowest: reaching to %.3g", reach)
