"""Which sum of characters is a measured spectrum? This is how a new boundary gets its label."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tnlattice._errors import InputError
from tnlattice._untraced import untraced
from tnlattice.cft._coset import Field
from tnlattice.cft._series import lowest_exponents
from tnlattice.lattice.inputs import row_inputs
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Row
from tnlattice.lattice.summands import conformal_form, standard_boundaries
from tnlattice.report.datasets import Inputs, Variable, dataset
from tnlattice.report.tables import Table, Tabular
from tnlattice.scaling.prediction import (
    Content,
    cylinder_content,
    written,
)
from tnlattice.scaling.result import Extrapolation, source_of

if TYPE_CHECKING:
    import xarray as xr

_SIGMAS = 3
# Errors are estimates, and no fit at small sizes is trusted beyond the first figure.
_LEAST_ERROR_NEAR, _LEAST_ERROR_FAR = 1e-3, 1e-7
_MOST_CANDIDATES = 50
_MOST_TRIALS = 20_000
_COMPARED_TERMS = 30


@dataclass(frozen=True, repr=False, eq=False)
class Identification(Tabular):
    """What `identify` found. Characters that start above `reach` would not have been seen."""

    candidates: tuple[Content, ...]
    """Every sum that fits, best first, each as {(field, sign of its eigenvalues): count}."""
    misfits: tuple[float, ...]
    """The root mean square deviation of each candidate, in units of the errors."""
    boundaries: tuple[str, ...]
    """The right boundaries that give the best candidate, with the same left one."""
    reach: float
    """The highest conformal weight measured."""
    _inputs: Inputs

    @property
    def ambiguous(self) -> bool:
        """Whether the data fit more than one sum. Equal characters count as one."""
        return len(self.candidates) > 1

    def to_xarray(self) -> "xr.Dataset":
        """Each `candidate` as text with its misfit, the `boundaries`, and the data's inputs."""
        characters = np.array([written(x) for x in self.candidates], str)
        variables = {
            "candidates": Variable("candidate", characters, None),
            "misfits": Variable("candidate", self.misfits),
            "boundaries": Variable("boundary", np.array(self.boundaries, str), None),
            "reach": Variable("", self.reach),
            "ambiguous": Variable("", self.ambiguous, None),
        }
        return dataset(variables, self._inputs)

    def _table(self) -> Table:
        if not self.candidates:
            return Table(
                "No sum of characters fits: the boundary is not conformal, or the sizes are too "
                "small.",
                {},
            )
        columns = {
            "characters": [written(x) for x in self.candidates[:5]],
            "misfit": [f"{x:.2f}" for x in self.misfits[:5]],
        }
        notes = (
            [f"as for the right boundary {' or '.join(self.boundaries)}"] if self.boundaries else []
        )
        if self.ambiguous:
            notes.append("The data cannot tell these sums apart: add larger sizes or more levels.")
        return Table(f"Characters up to weight {self.reach:.2f}", columns, notes)


def _distinct_fields(model: Model) -> dict[Field, Field]:
    """Each field's stand-in: the first with the same character."""
    first: dict[tuple, Field] = {}
    characters = {x: model.coset.character(x, _COMPARED_TERMS) for x in model.coset.fields}
    return {x: first.setdefault(tuple(series.terms.items()), x) for x, series in characters.items()}


def _sums(
    towers: list[np.ndarray], measured: np.ndarray, errors: np.ndarray, beyond: float
) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
    """The multisets of towers whose lowest levels are the measured ones, with their deviations.

    Towers are added by rising first level, so everything below that level is already final.
    """
    count, stack = len(measured), [((), np.full(len(measured) + 1, np.inf))]
    for _ in range(_MOST_TRIALS):
        if not stack:
            return
        chosen, levels = stack.pop()
        deviations = (levels[:count] - measured) / errors
        if (np.abs(deviations) <= _SIGMAS).all() and levels[count] >= beyond:
            yield chosen, deviations
        for index in range(chosen[-1] if chosen else 0, len(towers)):
            start = towers[index][0]
            if (
                not count
                or start >= levels[count - 1]
                or (deviations[levels[:count] < start] > _SIGMAS).any()
            ):
                break
            joined = np.sort(np.concatenate([levels, towers[index]]))[: count + 1]
            if (
                (joined[:count] - measured) / errors >= -_SIGMAS
            ).all():  # more towers only lower the levels
                stack.append(((*chosen, index), joined))  # type: ignore[arg-type]
    raise InputError("the errors are too large to search the characters: add larger sizes")


class _Candidate(NamedTuple):
    misfit: float
    content: Content


def _candidates(
    data: Extrapolation, model: Model, stand_in: dict[Field, Field]
) -> Iterator[_Candidate]:
    least = _LEAST_ERROR_FAR if source_of(data).is_sparse else _LEAST_ERROR_NEAR
    coset, errors = model.coset, np.maximum(data.gap_errors, least)
    fields = sorted(dict.fromkeys(stand_in.values()), key=coset.weight)
    towers = [
        np.array(lowest_exponents(partial(coset.character, x), len(data.gaps) + 1), dtype=float)
        for x in fields
    ]

    def sums(ground: float, sign: int) -> list[tuple[tuple[int, ...], np.ndarray]]:
        beyond, own = ground + np.max(data.gaps - _SIGMAS * errors), data.signs == sign
        found = _sums(towers, ground + data.gaps[own], errors[own], beyond)
        return list(islice(found, _MOST_CANDIDATES))

    for ground in sorted({tower[0] for tower in towers}):
        offset = (ground - data.ground) / max(data.ground_error, least)
        if abs(offset) > _SIGMAS:
            continue
        for (plus, above), (minus, below) in product(sums(ground, 1), sums(ground, -1)):
            if min(towers[n][0] for n in plus + minus) == ground:
                content = Counter([(fields[n], 1) for n in plus] + [(fields[n], -1) for n in minus])
                misfit = float(np.sqrt(np.mean(np.r_[offset, above, below] ** 2)))
                yield _Candidate(misfit, dict(content))


def _boundaries(
    row: Row, content: Content, stand_in: dict[Field, Field], reach: float
) -> Iterator[str]:
    """The right boundaries that give this content with the row's left one, as far as was seen."""
    model, left = row.model, conformal_form(row.model, row.boundaries[0])
    if left is None:
        return
    for right in standard_boundaries(model):
        expected: Counter[tuple[Field, int]] = Counter()
        for (field, sign), count in cylinder_content(model, left, right, row.size % 2 == 1).items():
            if model.coset.weight(field) < reach or (stand_in[field], sign) in content:
                expected[stand_in[field], sign] += count
        if expected == Counter(content):
            yield str(right)


@untraced
def identify(data: Extrapolation) -> Identification:
    """The sums of characters that fit the measured gaps, signs and ground exponent.

    It knows the model's characters, but not the boundaries that gave the data.
    """
    if not isinstance(data, Extrapolation) or source_of(data).row.is_ring:
        raise InputError("identify takes the result of tn.extrapolate for two boundaries")
    if not np.isfinite([*data.gap_errors, data.ground_error]).all():
        raise InputError("some numbers have no error estimate: extrapolate from more sizes")
    row = source_of(data).row
    stand_in = _distinct_fields(row.model)
    ranked = sorted(_candidates(data, row.model, stand_in), key=lambda x: x.misfit)
    ranked = ranked[:_MOST_CANDIDATES]
    reach = float(data.ground + data.gaps[-1] + row.model.coset.central_charge / 24)
    return Identification(
        candidates=tuple(x.content for x in ranked),
        misfits=tuple(x.misfit for x in ranked),
        boundaries=tuple(_boundaries(row, ranked[0].content, stand_in, reach)) if ranked else (),
        reach=reach,
        _inputs=row_inputs(row) | {"size": data.sizes, "solver": source_of(data).solver},
    )
