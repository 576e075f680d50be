"""The command cft: the exact conformal data of a model."""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from itertools import combinations_with_replacement
from typing import Annotated, TypeVar

from cyclopts import Parameter

from tnlattice._errors import whole_number
from tnlattice.cft import CosetTheory, SuperconformalTheory
from tnlattice.cft._coset import MOST_ORDER, Field
from tnlattice.cft._model import ModelTheory
from tnlattice.cft._superconformal import SuperField
from tnlattice.cli.options import Fusion, Graph, Json
from tnlattice.cli.output import print_json, print_table
from tnlattice.lattice.rsos import RSOS, model_of
from tnlattice.report.tables import Table

_MOST_FIELDS_FUSED = 150

Named = TypeVar("Named", Field, SuperField)
Products = dict[tuple[str, str], dict[str, int]]


def _name(field: Field | SuperField) -> str:
    if isinstance(field, str):
        return field
    first, *rest = field
    return f"{first}{':' if isinstance(first, str) else ','}{rest[0]},{rest[1]}"


def _products(
    fields: Sequence[Named], multiply: Callable[[Named, Named], Mapping[Named, int]]
) -> Products | None:
    """The products that do not vanish; None if there would be too many."""
    if len(fields) > _MOST_FIELDS_FUSED:
        return None
    return {
        (_name(a), _name(b)): {_name(field): n for field, n in found.items()}
        for a, b in combinations_with_replacement(fields, 2)
        if (found := multiply(a, b))
    }


def _listed(products: Products | None) -> list[dict[str, object]] | None:
    if products is None:
        return None
    return [{"left": a, "right": b, "product": x} for (a, b), x in products.items()]


def _superconformal_json(theory: SuperconformalTheory, order: int) -> dict[str, object]:
    characters = {
        _name(field): {str(e): n for e, n in theory.character(field, order).terms.items()}
        for field in theory.fields
    }
    return {"characters": characters, "fusion": _listed(_products(theory.fields, theory.fusion))}


def _as_json(theory: ModelTheory, order: int) -> dict[str, object]:
    coset = theory.coset
    content: dict[str, object] = {
        "g": coset.g,
        "p": coset.p,
        "central_charge": str(coset.central_charge),
        "branching_functions": [
            {
                "r": r,
                "s": s,
                "l": l,
                "weight": str(weight),
                "coefficients": coset.branching_function(r, s, l, order).coefficients(),
            }
            for (r, s, l), weight in coset.kac_table().items()
        ],
        "characters_of": f"A{coset.g - 1}",
        "fusion": _listed(_products(coset.fields, coset.fusion)),
        "torus": {
            "terms": [
                {"left": _name(left), "right": _name(right), "coefficient": str(n)}
                for (left, right), n in theory.torus_terms().items()
            ],
            "constant": {name: str(theory.torus_constant(name)) for name in ("odd", "even")},
        },
        "g_factors": {_name(x): theory.g_factor(x) for x in theory.boundaries},
        "cylinders": _listed(_products(theory.boundaries, theory.cylinder)),
    }
    if coset.p == 2:
        partner = SuperconformalTheory(coset.g - 2)
        content |= {"m": partner.m, "superconformal": _superconformal_json(partner, order)}
    return content


def _sum(terms: Mapping[str, int | Fraction], pattern: str) -> str:
    written = [
        {"1": "", "-1": "-"}.get(str(n), f"{n} ") + pattern.format(x) for x, n in terms.items()
    ]
    return " + ".join(written).replace("+ -", "- ")


def _print_kac_table(title: str, weights: Mapping[tuple[int, int], Fraction]) -> None:
    rs, ss = sorted({r for r, _ in weights}), sorted({s for _, s in weights})
    columns = {f"s={s}": [str(weights.get((r, s), "·")) for r in rs] for s in ss}
    print_table(Table(title, {"r": [str(r) for r in rs], **columns}))
    print()


def _print_fusion(title: str, products: Products | None) -> None:
    print(f"\n{title}")
    for (left, right), terms in (products or {}).items():
        print(f"  ({left}) × ({right}) = {_sum(terms, '({})')}")
    if products is None:
        print("  too many to list: ask tn.cft for the ones you need")
    print()


def _print_model(theory: ModelTheory) -> None:
    print(f"Torus function of {theory.graph}")
    for (left, right), n in theory.torus_terms().items():
        term = f"|b({_name(left)})|²" if left == right else f"b({_name(left)}) b({_name(right)})*"
        print(f"  + {_sum({term: n}, '{}')}")
    if excess := theory.torus_constant("odd"):
        print(f"  and {excess} on the odd sublattice, or {-excess} on the even one")
    print(f"\nBoundaries of {theory.graph}: the Affleck–Ludwig g, and the levels against 1,1,0")
    for boundary in theory.boundaries:
        content = {_name(x): n for x, n in theory.cylinder((1, 1, 0), boundary).items()}
        print(
            f"{_name(boundary):>10}  g = {theory.g_factor(boundary):.6f}  {_sum(content, 'b({})')}"
        )
    print()


def _print_coset(coset: CosetTheory, title: str, order: int) -> None:
    for l in range(coset.p + 1):
        weights = {(r, s): weight for (r, s, k), weight in coset.kac_table().items() if k == l}
        _print_kac_table(f"{title} Kac table, l = {l}", weights)
    print(f"{title} characters")
    for field in coset.fields:
        print(f"{_name(field):>10}  {coset.character(field, order)}")
    _print_fusion(f"{title} fusion rules", _products(coset.fields, coset.fusion))


def _print_superconformal(theory: SuperconformalTheory, title: str, order: int, own: bool) -> None:
    _print_kac_table(f"{title} Kac table", theory.kac_table())
    print(f"{title} characters" + ", with the Affleck–Ludwig g of each boundary" * own)
    for field in theory.fields:
        factor = f"g = {theory.g_factor(field):.6f}  " * own
        print(f"{_name(field):>10}  {factor}{theory.character(field, order)}")
    _print_fusion(f"{title} fusion rules", _products(theory.fields, theory.fusion))


def cft(
    graph: Graph,
    /,
    *,
    fusion: Fusion = 2,
    order: Annotated[int, Parameter(help="How many coefficients of each character.")] = 12,
    json: Json = False,
) -> None:
    """A model's exact torus function, boundaries, Kac table, characters and fusion rules."""
    model, order = RSOS(graph, fusion), whole_number("order", order, 1, MOST_ORDER)
    theory, coset = model_of(model).theory, model.theory
    if json:
        print_json(_as_json(theory, order))
        return
    print(f"{model.graph}, fusion {coset.p}: c = {coset.central_charge}\n")
    _print_model(theory)
    is_diagonal = theory.graph.family == "A"
    owner = "" if is_diagonal else f"A{coset.g - 1}'s "
    if owner:
        print(f"These are sums of {owner}characters, whose tables follow.\n")
    _print_coset(coset, f"{owner}Coset", order)
    if coset.p == 2:
        partner = SuperconformalTheory(coset.g - 2)
        _print_superconformal(partner, f"{owner}Superconformal", order, is_diagonal)
