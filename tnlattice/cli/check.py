"""The command check: the identities of integrability."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
from cyclopts import Parameter

import tnlattice as tn
from tnlattice._errors import whole_number
from tnlattice.cli.options import (
    DEFAULT_STRIP,
    Graph,
    Json,
    Mu,
    Strip,
    angle,
    angle_option,
    optional,
)
from tnlattice.cli.output import print_json, print_table
from tnlattice.lattice.notation import parse_angle
from tnlattice.lattice.relations import telling_size
from tnlattice.report.tables import Table, fixed

_THRESHOLD = 1e-10


def check(
    graph: Graph,
    /,
    *,
    strip: Strip = DEFAULT_STRIP,
    size: Annotated[
        int | None,
        optional("The size of the transfer matrices. Default: the first with a few paths."),
    ] = None,
    u: Annotated[str | None, angle_option("The first spectral parameter. Default: random.")] = None,
    mu: Mu = None,
    seed: Annotated[
        int, Parameter(help="The seed for the random spectral parameters u and v.")
    ] = 0,
    json: Json = False,
) -> int:
    """Test Yang–Baxter, inversion, the braid limit, reflection, commutation and crossing."""
    model = tn.RSOS(graph, strip.fusion)
    (left, right), crossing = strip.ends(model), angle(model, mu)
    first, v = (
        np.random.default_rng(whole_number("the seed", seed, 0)).uniform(0.1, 0.9, 2) * model.lam
    )
    first = first if u is None else parse_angle(u, model.lam)
    length = telling_size(model, left, right) if size is None else size
    identities: dict[str, Callable[[], float]] = {
        "yang_baxter": lambda: tn.checks.yang_baxter(model, first, v),
        "inversion": lambda: tn.checks.inversion(model, first),
        "braid_limit": lambda: tn.checks.braid_limit(model, first),
        "left_reflection": lambda: tn.checks.reflection(
            model, left, first, v, side="left", mu=crossing
        ),
        "right_reflection": lambda: tn.checks.reflection(
            model, right, first, v, side="right", mu=crossing
        ),
        "commutation": lambda: tn.checks.commutation(
            model, left, right, first, v, size=length, mu=crossing
        ),
        "crossing": lambda: tn.checks.crossing(model, left, right, first, size=length, mu=crossing),
    }
    residuals = {name: identity() for name, identity in identities.items()}
    passed = max(residuals.values()) <= _THRESHOLD
    if json:
        print_json(
            {
                "u": first,
                "v": v,
                "size": length,
                "residuals": residuals,
                "threshold": _THRESHOLD,
                "passed": passed,
            }
        )
    else:
        columns = {
            "identity": [name.replace("_", " ") for name in residuals],
            "residual": [f"{x:.1e}" for x in residuals.values()],
            "verdict": ["holds" if x <= _THRESHOLD else "FAILS" for x in residuals.values()],
        }
        title = f"{model.graph}, fusion {model.fusion}, {left} | {right}, N = {length}"
        title += f", u = {fixed(first, 4)}, v = {v:.4f}"
        print_table(Table(title, columns))
    return 0 if passed else 1
