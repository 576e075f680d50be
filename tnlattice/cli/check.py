"""The command check: the identities of integrability."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
from cyclopts import Parameter

import tnlattice as tn
from tnlattice._errors import whole_number
from tnlattice.analysis.display import Table, fixed
from tnlattice.cli.options import NO_ENDS, Ends, Fusion, Graph, Json, Mu, angle
from tnlattice.cli.output import print_json, print_table

_THRESHOLD = 1e-10


def check(
    graph: Graph,
    /,
    *,
    fusion: Fusion = 2,
    ends: Ends = NO_ENDS,
    size: Annotated[
        int | None,
        Parameter(
            help="The size of the transfer matrices. Default: the first from 3 on with a few "
            "paths.",
            show_default=False,
        ),
    ] = None,
    u: Annotated[
        str | None,
        Parameter(
            help="The first spectral parameter. Default: random.",
            allow_leading_hyphen=True,
            show_default=False,
        ),
    ] = None,
    mu: Mu = None,
    seed: Annotated[
        int, Parameter(help="The seed for the random spectral parameters u and v.")
    ] = 0,
    json: Json = False,
) -> int:
    """Test Yang–Baxter, inversion, the braid limit, reflection, commutation and crossing."""
    model = tn.RSOS(graph, fusion)
    (left, right), crossing = ends.boundaries(model), angle(model, mu)
    first, v = (
        np.random.default_rng(whole_number("the seed", seed, 0)).uniform(0.1, 0.9, 2) * model.lam
    )
    first = first if u is None else angle(model, u)
    from tnlattice.lattice.relations import telling_size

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
        print_table(Table(title, dict(columns)))
    return 0 if passed else 1
