"""The torus with topological defect lines along it, sector by sector.

A sector has two charges (s, s̄), one for each chirality. Its terms are b(r, s, l) conj b(r̄, s̄, l̄),
where the lines fuse (r, l) into (r̄, l̄). Both sublattices are counted, so each sector has a partner
(g − s, g − s̄) with the same terms.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from tnlattice.cft._coset import CosetTheory, Label
from tnlattice.cft._series import Exact, QSeries, TorusFunction, constant
from tnlattice.graphs import Graph

Charges = tuple[int, int]


class TorusLevel(NamedTuple):
    exponent: Fraction  # Δ + Δ̄ − c/12
    spin: Fraction
    charges: Charges
    is_odd: bool  # whether the first chirality has an odd label l


def fused(
    coset: CosetTheory, label: Label, others: Iterable[Label], level: int = 0
) -> Counter[Label]:
    """The labels in the product of all these that do not vanish, beside a column of this level."""
    found = Counter([label])
    for other in others:
        found = Counter(y for x in found.elements() for y in coset.label_fusion(x, other))
    return Counter({x: n for x, n in found.items() if (sum(x) + level) % 2 == 0})


def partner(g: int, charges: Charges) -> Charges:
    return g - charges[0], g - charges[1]


def charge_counts(graph: Graph, braid: int) -> dict[Charges, int]:
    """How often each pair occurs. A braid of this level fuses into the second charge."""
    counts = graph.modular_invariant() @ Graph("A", graph.coxeter - 1).edges(braid)
    return {(s + 1, t + 1): int(counts[s, t]) for s, t in np.argwhere(counts).tolist()}


@dataclass(frozen=True)
class TwistedTorus:
    graph: Graph
    coset: CosetTheory
    braid: int = 0  # the level s − 1 of the lines that change the charges
    lines: tuple[Label, ...] = ()  # the others, which fuse into the second chirality
    first_lines: tuple[Label, ...] = ()  # and into the first

    def label_pairs(self, charges: Charges, level: int = 0) -> Counter[tuple[Label, Label]]:
        """Of the two chiralities. The second may yet have to pass a column of this level."""
        coset, (s, s_bar) = self.coset, charges
        copies, pairs = charge_counts(self.graph, self.braid).get(charges, 0), Counter[tuple]()
        for r, l in product(range(1, coset.g - coset.p), range(coset.p + 1)):
            first = fused(coset, (r, s, l), self.first_lines)
            second = fused(coset, (r, s_bar, l), self.lines, level)
            pairs.update(list(product(first.elements(), second.elements())) * copies)
        return pairs

    def sector(self, charges: Charges, order: int) -> TorusFunction:
        """It has no terms if the model lacks these charges."""
        coset, pairs = self.coset, self.label_pairs(charges)
        return TorusFunction(
            tuple(
                (n, coset.character(left, order), coset.character(right, order))
                for (left, right), n in pairs.items()
            )
        )

    @property
    def index(self) -> int:
        """At even p: how many more states the odd sublattice has. They have the exponent 0."""
        excess = 2 * int(self.graph.odd_nodes().sum()) - self.graph.nodes
        lines = [(1, self.braid + 1, 0), *self.lines, *self.first_lines]
        signs = [(0, 1, 0, -1)[n % 4] for r, s, l in lines for n in (r, s, l + 1)]
        return 0 if self.coset.p % 2 else excess * prod(signs)

    def of_ring(self, sublattice: str | None, charges: Charges | None, order: int) -> TorusFunction:
        """Of one sublattice or both, and of one sector or all."""
        if charges and charges != partner(self.coset.g, charges):
            return self.sector(charges, order)
        share = Fraction(1, 2) if sublattice else 1
        terms: list[tuple[Exact, QSeries, QSeries]] = [
            (n * share, left, right)
            for own in ([charges] if charges else charge_counts(self.graph, self.braid))
            for n, left, right in self.sector(own, order).terms
        ]
        if sublattice:
            excess = self.index * share * (1 if sublattice == "odd" else -1)
            terms.append((excess, constant(1, order), constant(1, order)))
        return TorusFunction(tuple(terms))

    def levels(
        self, sublattice: str | None, charges: Charges | None, order: int, highest: Fraction
    ) -> Counter[TorusLevel]:
        """The terms of `of_ring` up to this exponent, with their labels."""
        coset, twice = self.coset, Counter[TorusLevel]()
        for own in [charges] if charges else charge_counts(self.graph, self.braid):
            other = partner(coset.g, own)
            if sublattice and not charges and own > other:
                continue
            is_shared = bool(sublattice) and own == other
            for (left, right), copies in self.label_pairs(own).items():
                terms = (coset.character(x, order).terms.items() for x in (left, right))
                for (one, m), (two, n) in product(*terms):
                    if one + two <= highest:
                        level = TorusLevel(one + two, one - two, own, left[2] % 2 == 1)
                        twice[level] += int(copies * m * n) * (2 - is_shared)
            if is_shared and highest >= 0:  # the zero modes lie in the fixed point, with l = p/2
                zero = TorusLevel(Fraction(0), Fraction(0), own, coset.p % 4 == 2)
                twice[zero] += self.index * (1 if sublattice == "odd" else -1)
        return +Counter({x: n // 2 for x, n in twice.items()})
