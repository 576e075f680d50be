"""The conformal field theory of one A, D or E model: its torus function and its boundaries."""

from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from itertools import product
from math import sqrt

import numpy as np

from tnlattice.cft._coset import CosetTheory, Field, Label, field_indices, representative
from tnlattice.cft._torus import TwistedTorus
from tnlattice.graphs import Graph, sl2_product


@dataclass(frozen=True)
class ModelTheory:
    """The characters are those of `coset`; the graph says how they pair up.

    A boundary is (r, a, l), where a is a node of the graph, or "f1" or "f2" on an A graph.
    """

    graph: Graph
    coset: CosetTheory

    def partner(self, boundary: Label) -> Label:
        """The other label of the same boundary."""
        (r, a, l), g, p = boundary, self.coset.g, self.coset.p
        return g - p - r, int(self.graph.edges(g - 2)[a - 1].argmax()) + 1, p - l

    @property
    def boundaries(self) -> tuple[Field, ...]:
        """Each boundary on the vacuum's sublattice once."""
        if self.graph.family == "A":
            return self.coset.fields
        g, p, is_odd = self.coset.g, self.coset.p, self.graph.odd_nodes()
        labels = product(range(1, g - p), range(1, self.graph.nodes + 1), range(p + 1))
        even = [(r, a, l) for r, a, l in labels if (r + int(is_odd[a - 1]) + l) % 2 == 0]
        return tuple(x for x in even if x <= self.partner(x))

    def cylinder(self, first: Field, second: Field) -> Counter[Field]:
        """How often each character occurs between two boundaries."""
        coset = self.coset
        if isinstance(first, str) or isinstance(second, str):
            if any(not isinstance(x, str) and sum(x) % 2 for x in (first, second)):
                return Counter()
            return Counter(coset.fusion(first, second))
        (r1, a, l1), (r2, b, l2) = first, second
        rs = sl2_product(coset.g - coset.p, r1, r2)
        ls = [l - 1 for l in sl2_product(coset.p + 2, l1 + 1, l2 + 1)]
        found: Counter[Field] = Counter()
        for r, s, l in product(rs, range(1, coset.g), ls):
            if (r + s + l) % 2 == 0 and (count := int(self.graph.edges(s - 1)[a - 1, b - 1])):
                found.update(
                    {coset.fields[index]: count for index in field_indices(coset, (r, s, l))}
                )
        return found

    def g_factor(self, boundary: Field) -> float:
        """Affleck and Ludwig's g: g² is Σ n S_{field, vacuum} over the boundary's own cylinder."""
        vacuum = self.coset.g_factor((1, 1, 0))
        content = self.cylinder(boundary, boundary).items()
        return sqrt(sum(n * self.coset.g_factor(field) * vacuum for field, n in content))

    def torus_terms(self) -> dict[tuple[Label, Label], Fraction]:
        """The coefficient of each b(left) conj b(right), on either sublattice."""
        coset, invariant = self.coset, self.graph.modular_invariant()
        found: Counter[tuple[Label, Label]] = Counter()
        for r, s, l in coset.kac_table():
            for t in np.flatnonzero(invariant[s - 1]).tolist():
                pair = representative(coset, (r, s, l)), representative(coset, (r, t + 1, l))
                found[pair] += int(invariant[s - 1, t])
        return {pair: Fraction(count, 2) for pair, count in sorted(found.items())}

    def torus_constant(self, sublattice: str) -> Fraction:
        """At even p the sublattices differ by the graph's zero modes, which have the exponent 0."""
        excess = TwistedTorus(self.graph, self.coset).index
        return Fraction(excess if sublattice == "odd" else -excess, 2)
