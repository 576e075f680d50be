"""The command sensitivity: the derivatives of each level."""

from dataclasses import replace

import numpy as np

from tnlattice.cli.options import DEFAULT_OUTPUT, Graph, Output, Point
from tnlattice.cli.output import print_json, print_table, wants_progress
from tnlattice.report.progress import progress_bar
from tnlattice.report.tables import Table, fixed

_ORDERS = "first", "second"


def _table(title: str, heading: str, values: np.ndarray, by_name: dict[str, np.ndarray]) -> Table:
    columns = {"n": [str(n) for n in range(len(values))], heading: list(map(fixed, values))}
    columns |= {name: list(map(fixed, column)) for name, column in by_name.items()}
    return Table(f"The {title} derivative of each {heading}, the other angles held fixed", columns)


def sensitivity(graph: Graph, /, *, point: Point, output: Output = DEFAULT_OUTPUT) -> None:
    """First and second derivatives of each energy and scaled gap in u, μ and both ξ, per radian.

    The solver mps has the first alone.
    """
    operator = point.operator(graph)
    from tnlattice.solvers.choice import offered, solve
    from tnlattice.solvers.mps.interface import MpsOptions
    from tnlattice.solvers.protocol import Partials, Problem
    from tnlattice.spectra.units import each_by_itself, of_scaled_gaps, scaled
    from tnlattice.transfer.operators import row_of
    from tnlattice.transfer.sectors import countable_dimension

    row = row_of(operator)
    names = tuple(row.parameters)
    with output.on_device(), progress_bar("levels", wants_progress()) as report:
        options = (MpsOptions(point.max_bond),)
        base = Problem(row, point.levels, accuracy=point.accuracy, options=options, report=report)
        wishes = Partials.named(row, names, 2), Partials.named(row, names, 1)
        problems = [replace(base, partials=x) for x in wishes]
        problem = next((x for x in problems if offered(x, point.solver)), problems[0])
        solver, found = solve(problem, point.solver)
    assert found.of_energies is not None
    values = {"": found.energies, "gap_": scaled(row, found.gaps)}
    tables = each_by_itself(found.of_energies), of_scaled_gaps(row, problem.partials, found)
    by_name = {
        (kind, order): dict(zip(names, table.T, strict=True))
        for kind, own in zip(values, tables, strict=True)
        for order, table in zip(_ORDERS, own, strict=False)
    }
    if output.json:
        content = {"dim": countable_dimension(row.layout), "solver": solver}
        print_json(
            {
                **content,
                "parameters": row.parameters,
                "energies": found.energies,
                "scaled_gaps": values["gap_"],
                **{x + y: by_name.get((x, y)) for x in values for y in _ORDERS},
                "residuals": found.residuals,
            }
        )
        return
    angles = [f"{name} = {fixed(x / row.model.lam, 3)}λ" for name, x in row.parameters.items()]
    print(f"{operator} at {', '.join(angles)}")
    for (kind, order), derivatives in by_name.items():
        heading = "scaled gap" if kind else "energy"
        print()
        print_table(_table(order, heading, np.asarray(values[kind]), derivatives))
