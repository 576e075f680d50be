"""The commands that need no solver: cft and check."""

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from typing import Annotated, Any

import numpy as np
from cyclopts import Parameter

import tnlattice as tn
from tnlattice._errors import whole_number
from tnlattice.analysis.display import Table, fixed
from tnlattice.cft import CosetTheory, SuperconformalTheory
from tnlattice.cli.options import NO_ENDS, Ends, Fusion, Graph, Json, Mu, angle
from tnlattice.cli.output import print_json, print_table

_THRESHOLD = 1e-10
_MOST_FIELDS_FUSED = 150


def _name(field: Any) -> str:
    if isinstance(field, str):
        return field
    return (
        f"{field[0]}:{field[1]},{field[2]}"
        if isinstance(field[0], str)
        else ",".join(map(str, field))
    )


def _fusion_rules(theory: Any) -> list[dict[str, Any]] | None:
    if len(theory.fields) > _MOST_FIELDS_FUSED:
        return None
    pairs = combinations_with_replacement(theory.fields, 2)
    rules = [(a, b, theory.fusion(a, b)) for a, b in pairs]
    return [
        {"left": _name(a), "right": _name(b), "product": {_name(k): n for k, n in x.items()}}
        for a, b, x in rules
        if x
    ]


def _print_theory(
    title: str, theory: Any, tables: Mapping[str, Mapping[tuple, Any]], order: int
) -> None:
    for heading, weights in tables.items():
        rs, ss = (sorted({label[n] for label in weights}) for n in (0, 1))
        columns = {"r": [str(r) for r in rs]} | {
            f"s={s}": [str(weights.get((r, s), "·")) for r in rs] for s in ss
        }
        print_table(Table(f"{title} Kac table{heading}", dict(columns)))
        print()
    print(f"{title} characters, with the Affleck–Ludwig g of each boundary")
    for field in theory.fields:
        print(
            f"{_name(field):>10}  g = {theory.g_factor(field):.6f}  "
            f"{theory.character(field, order)}"
        )
    print(f"\n{title} fusion rules")
    rules = _fusion_rules(theory)
    for rule in rules or []:
        terms = " + ".join(
            f"{'' if n == 1 else '-' if n == -1 else n}({k})" for k, n in rule["product"].items()
        )
        print(f"  ({rule['left']}) × ({rule['right']}) = {terms.replace('+ -', '- ')}")
    if rules is None:
        print(f"  too many for {len(theory.fields)} fields: ask tn.cft for the ones you need")
    print()


def _as_json(
    theory: CosetTheory, partner: SuperconformalTheory | None, order: int
) -> dict[str, Any]:
    content: dict[str, Any] = {
        "g": theory.g,
        "p": theory.p,
        "central_charge": str(theory.central_charge),
    }
    content["branching_functions"] = [
        {
            "r": r,
            "s": s,
            "l": l,
            "weight": str(weight),
            "coefficients": theory.branching_function(r, s, l, order).coefficients(),
        }
        for (r, s, l), weight in theory.kac_table().items()
    ]
    content["g_factors"] = {_name(field): theory.g_factor(field) for field in theory.fields}
    content["fusion"] = _fusion_rules(theory)
    if partner:
        series = {_name(field): partner.character(field, order) for field in partner.fields}
        characters = {name: {str(e): n for e, n in x.terms.items()} for name, x in series.items()}
        content |= {
            "m": partner.m,
            "superconformal": {"characters": characters, "fusion": _fusion_rules(partner)},
        }
    return content


def cft(
    graph: Graph,
    /,
    *,
    fusion: Fusion = 2,
    order: Annotated[int, Parameter(help="How many coefficients of each character.")] = 12,
    json: Json = False,
) -> None:
    """The exact Kac table, characters and fusion rules of a model's coset theory."""
    model, order = tn.RSOS(graph, fusion), whole_number("order", order, 1, 10_000)
    theory = model.theory
    partner = SuperconformalTheory(theory.g - 2) if theory.p == 2 else None
    if json:
        return print_json(_as_json(theory, partner, order))
    print(f"{model.graph}, fusion {theory.p}: c = {theory.central_charge}\n")
    if not model.graph.startswith("A"):
        print(f"Its spectra are made of the characters of A{theory.g - 1}, which follow.\n")
    weights = theory.kac_table().items()
    tables = {
        f", l = {l}": {x[:2]: weight for x, weight in weights if x[2] == l}
        for l in range(theory.p + 1)
    }
    _print_theory("Coset", theory, tables, order)
    return (
        _print_theory("Superconformal", partner, {"": partner.kac_table()}, order)
        if partner
        else None
    )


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
