"""The commands that solve for levels: spectrum, extrapolate and sensitivity."""

from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from cyclopts import Parameter

import tnlattice as tn
from tnlattice._errors import InputError, whole_number
from tnlattice.analysis.display import Table, fixed, progress_bar
from tnlattice.cli.options import (
    NO_ENDS,
    NO_RING,
    Device,
    Ends,
    Fusion,
    Graph,
    Json,
    Levels,
    Mu,
    Ring,
    Size,
    U,
    angle,
    check_output,
)
from tnlattice.cli.output import print_json, print_table, wants_progress
from tnlattice.lattice.notation import parse_sizes

if TYPE_CHECKING:
    from tnlattice.transfer.operators import Operator


def _start_jax(device: str | None) -> None:
    from tnlattice._runtime import use_device

    use_device(device)


def _operator(
    model: "tn.RSOS",
    size: int,
    ends: Ends,
    ring: Ring,
    u: str | None,
    mu: str | None,
    device: str | None,
    hamiltonian: bool = False,
    **more: Any,
) -> "Operator":
    boundaries, u_value, mu_value = (
        ring.boundaries(model, ends, mu),
        angle(model, u),
        angle(model, mu),
    )
    whole_number("the size", size, 1)
    if hamiltonian and (u, mu, more) != (None, None, {"row": None, "method": "blocked"}):
        raise InputError("--hamiltonian takes no --u, --mu, --row or --method: leave them out")
    _start_jax(device)
    if hamiltonian:
        return tn.Hamiltonian(
            model, size, *boundaries, periodic=ring.periodic, sublattice=ring.sublattice
        )
    if ring.periodic:
        return tn.Periodic(model, size, u=u_value, sublattice=ring.sublattice, **more)
    return tn.DoubleRow(model, size, *boundaries, u=u_value, mu=mu_value, **more)


def _idle_xi_notes(model: "tn.RSOS", ends: Ends) -> list[str]:
    given = zip(
        ("left", "right"), (ends.xi_left, ends.xi_right), ends.boundaries(model), strict=True
    )
    return [
        f"--xi-{side} has no effect: the boundary {boundary} has no column that depends on ξ."
        for side, xi, boundary in given
        if xi is not None and not boundary._summands(model)[0].columns
    ]


def spectrum(
    graph: Graph,
    /,
    *,
    size: Size,
    fusion: Fusion = 2,
    ends: Ends = NO_ENDS,
    levels: Levels = 10,
    u: U = None,
    mu: Mu = None,
    ring: Ring = NO_RING,
    hamiltonian: Annotated[
        bool, Parameter(help="The lowest levels of the quantum chain.", show_default=False)
    ] = False,
    row: Annotated[
        int | None, Parameter(help="The fusion level of the rows. Default: p.", show_default=False)
    ] = None,
    method: Annotated[
        Literal["blocked", "masked"],
        Parameter(help="The contraction; masked suits small sizes only."),
    ] = "blocked",
    tolerance: Annotated[
        float, Parameter(help="The largest residual, relative to the leading eigenvalue.")
    ] = 1e-10,
    max_restarts: Annotated[int, Parameter(help="Give up after this many restarts.")] = 1000,
    strict: Annotated[
        bool,
        Parameter(
            negative="--no-strict", help="With --no-strict, print an unconverged result, flagged."
        ),
    ] = True,
    device: Device = None,
    json: Json = False,
) -> int:
    """The leading eigenvalues of a transfer matrix, beside the conformal prediction."""
    model, levels = tn.RSOS(graph, fusion), whole_number("levels", levels, 1)
    operator = _operator(
        model, size, ends, ring, u, mu, device, hamiltonian, row=row, method=method
    )
    from tnlattice.analysis.prediction import prediction_for, written
    from tnlattice.analysis.spectra import gap_unit

    found = tn.spectrum(
        operator,
        levels,
        tolerance=tolerance,
        max_restarts=max_restarts,
        strict=strict,
        progress=wants_progress(),
    )
    prediction = prediction_for(operator, len(found.energies))
    if json:
        content = {
            "dim": operator.dim,
            "eigenvalues": np.asarray(found.eigenvalues, dtype=complex),
            "energies": found.energies,
            "scaled_gaps": [None] * len(found.energies)
            if np.isnan(gap_unit(operator))
            else found.scaled_gaps,
            "residuals": found.residuals,
            "converged": found.converged,
            "sectors": found.sectors,
        }
        print_json(content | ({"predicted_gaps": prediction.gaps} if prediction else {}))
    else:
        table, notes = found._table(), _idle_xi_notes(model, ends)
        columns = list(table.columns.items())
        if prediction:
            place = list(table.columns).index("residual")
            columns.insert(
                place,
                ("predicted", [str(Fraction(x).limit_denominator()) for x in prediction.gaps]),
            )
            notes += (
                [f"predicted as N → ∞: {written(prediction.content)}"] if prediction.content else []
            )
        print_table(Table(table.title, dict(columns), [*notes, *table.notes]))
    return 0 if found.converged else 1


def extrapolate(
    graph: Graph,
    /,
    *,
    sizes: Annotated[
        str, Parameter(help="The sizes, like 10:28 or 10:28:2 (both ends included), or 8,12,16.")
    ],
    fusion: Fusion = 2,
    ends: Ends = NO_ENDS,
    levels: Levels = 10,
    u: U = None,
    ring: Ring = NO_RING,
    degree: Annotated[
        int | None,
        Parameter(
            help="Use the paper's plain polynomial fit, of this degree in 1/N.", show_default=False
        ),
    ] = None,
    identify: Annotated[
        bool, Parameter(help="Also say which sum of characters the levels are.", show_default=False)
    ] = False,
    plot: Annotated[
        Path | None,
        Parameter(
            help="Draw the fits and the tower to this PNG, PDF or SVG file.", show_default=False
        ),
    ] = None,
    device: Device = None,
    json: Json = False,
) -> None:
    """Gaps, ground exponent and boundary free energy at infinite size, with errors."""
    model, levels = tn.RSOS(graph, fusion), whole_number("levels", levels, 1)
    boundaries, wanted, u_value = ring.boundaries(model, ends), parse_sizes(sizes), angle(model, u)
    check_output(plot)
    if identify and ring.periodic:
        raise InputError(
            "--identify labels boundaries, and a ring has none: leave one of the two out"
        )
    _start_jax(device)
    from tnlattice.analysis.prediction import written

    options: dict[str, Any] = {
        "periodic": ring.periodic,
        "sublattice": ring.sublattice,
        "progress": wants_progress(),
    }
    found = tn.extrapolate(
        model, wanted, *boundaries, levels=levels, u=u_value, degree=degree, **options
    )
    if not json:
        print_table(found._table())
    if plot:
        found.plot().savefig(plot)
    named = tn.identify(found) if identify else None
    if not json:
        return print_table(named._table()) if named else None
    names = [
        "gaps",
        "gap_errors",
        "ground",
        "ground_error",
        "boundary_free_energy",
        "boundary_free_energy_error",
        "sizes",
        "notes",
    ]
    names += ["central_charge", "central_charge_error"] if found._vacuum_factor else []
    content = {name: getattr(found, name) for name in names}
    content["predicted_gaps"] = found.prediction and found.prediction.gaps
    content["predicted_ground"] = found.prediction and float(found.prediction.ground)
    if named:
        content |= {
            "characters": [written(x) for x in named.candidates],
            "boundaries": named.boundaries,
        }
    return print_json(content)


def sensitivity(
    graph: Graph,
    /,
    *,
    size: Size,
    fusion: Fusion = 2,
    ends: Ends = NO_ENDS,
    levels: Levels = 10,
    u: U = None,
    mu: Mu = None,
    ring: Ring = NO_RING,
    device: Device = None,
    json: Json = False,
) -> None:
    """First and second derivatives of each energy in u, μ and both ξ, per radian."""
    model, levels = tn.RSOS(graph, fusion), whole_number("levels", levels, 1)
    operator = _operator(model, size, ends, ring, u, mu, device)
    from tnlattice.analysis.sensitivity import positions, with_partials
    from tnlattice.analysis.spectra import checked_settings, energy_part, make_job

    places, theta = positions(operator), operator._theta
    with progress_bar("levels", wants_progress()) as report:
        job = make_job(operator, checked_settings(levels), 2, report=report)
        found = with_partials(job, theta, list(places.values()), 2)
    energies, first, second = (
        energy_part(operator, x) for x in (found.values, found.first, found.second)
    )
    tables = {"first": first.T, "second": np.diagonal(second, axis1=1, axis2=2).T}
    if json:
        content = {
            "dim": operator.dim,
            "parameters": {name: theta[n] for name, n in places.items()},
            "energies": energies,
        }
        by_name = {key: dict(zip(places, table, strict=True)) for key, table in tables.items()}
        return print_json(content | by_name | {"residuals": found.residuals})
    point = ", ".join(f"{name} = {fixed(theta[n] / model.lam, 3)}λ" for name, n in places.items())
    print(f"{operator} at {point}")
    for key, table in tables.items():
        columns = {
            "n": [str(n) for n in range(len(energies))],
            "energy": [fixed(x) for x in energies],
        }
        columns |= {name: [fixed(x) for x in row] for name, row in zip(places, table, strict=True)}
        print()
        print_table(
            Table(
                f"The {key} derivative of each energy, the other parameters held fixed",
                dict(columns),
            )
        )
    return None
