"""The command extrapolate: conformal data from many sizes."""

from pathlib import Path
from typing import Annotated

import tnlattice as tn
from tnlattice._errors import InputError
from tnlattice.cli.options import (
    DEFAULT_OUTPUT,
    DEFAULT_SYSTEM,
    Graph,
    Output,
    System,
    angle,
    check_output,
    optional,
)
from tnlattice.cli.output import predicted, print_json, print_table, wants_progress
from tnlattice.lattice.notation import parse_sizes
from tnlattice.report.tables import table_of
from tnlattice.scaling.identification import Identification
from tnlattice.scaling.prediction import written
from tnlattice.scaling.result import Extrapolation, source_of


def _as_json(found: Extrapolation, named: Identification | None) -> dict[str, object]:
    names = ["gaps", "gap_errors", "ground", "ground_error", "boundary_free_energy"]
    names += ["boundary_free_energy_error", "sizes", "notes"]
    if source_of(found).vacuum_factor:
        names += ["central_charge", "central_charge_error"]
    content = {name: getattr(found, name) for name in names}
    content |= predicted(found.prediction, source_of(found).row.is_ring)
    content["predicted_ground"] = found.prediction and float(found.prediction.ground)
    if named:
        content["characters"] = [written(x) for x in named.candidates]
        content["boundaries"] = named.boundaries
    return content


def extrapolate(
    graph: Graph,
    /,
    *,
    sizes: Annotated[
        str | None,
        optional(
            "The sizes, like 10:28, 10:28:2 (both ends included), 1e3:1e12:x10 or 1e3,1e6,1e9. "
            "Default: the best."
        ),
    ] = None,
    system: System = DEFAULT_SYSTEM,
    degree: Annotated[
        int | None, optional("Use the paper's plain polynomial fit, of this degree in 1/N.")
    ] = None,
    identify: Annotated[bool, optional("Also say which sum of characters the levels are.")] = False,
    plot: Annotated[
        Path | None, optional("Draw the fits and the tower to this PNG, PDF or SVG file.")
    ] = None,
    output: Output = DEFAULT_OUTPUT,
) -> None:
    """Gaps, ground exponent and boundary free energy at infinite size, with errors."""
    model, wanted = system.checked_model(graph), None if sizes is None else parse_sizes(sizes)
    check_output(plot)
    if identify and system.periodic:
        raise InputError(
            "--identify labels boundaries, and a ring has none: leave one of the two out"
        )
    with output.on_device():
        found = tn.extrapolate(
            model,
            wanted,
            *system.boundaries(model),
            levels=system.levels,
            u=angle(model, system.u),
            periodic=system.periodic,
            sublattice=system.sublattice,
            seam=system.ring_seam(model),
            degree=degree,
            progress=wants_progress(),
        )
    if not output.json:
        print_table(table_of(found))
    if plot:
        found.plot().savefig(plot)
    named = tn.identify(found) if identify else None
    if output.json:
        print_json(_as_json(found, named))
    elif named:
        print_table(table_of(named))
