"""The states of a flow, each followed from the ultraviolet to the infrared."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tnlattice.report.datasets import Variable
from tnlattice.report.tables import Table, Tabular, fraction
from tnlattice.solvers.protocol import QuantumNumbers, StateName

Name = StateName | tuple[StateName, ...]


def written_numbers(numbers: QuantumNumbers) -> str:
    """Such as (1 0|) for two 1-strings of the first node, and none of the second."""
    return f"({'|'.join(' '.join(map(str, x)) for x in numbers)})"


def written_name(name: Name) -> tuple[str, str]:
    """The field, and the quantum numbers."""
    sides = [name] if isinstance(name, StateName) else name
    fields = " ⊗ ".join("{},{},{}".format(*x.label) for x in sides)
    return fields, " ⊗ ".join(written_numbers(x.quantum_numbers) for x in sides)


@dataclass(frozen=True, eq=False)
class FlowCurve:
    """One state of a flow."""

    values: np.ndarray
    """[scale], in the units of the flow's own levels. It keeps to this state through crossings."""
    start: float
    """Its exact limit in the ultraviolet."""
    end: float
    """Its exact limit in the infrared."""
    ultraviolet: Name
    """The `label` of its field there, and its `quantum_numbers`. A ring has a pair of these."""
    infrared: Name
    """The same in the infrared."""


class FlowCurves(Tabular, tuple[FlowCurve, ...]):
    """The curves of a flow, by their rising start. They print as a table."""

    def _table(self) -> Table:
        columns: dict[str, Sequence[str]] = {}
        for end, brief, limit in ("ultraviolet", "UV", "start"), ("infrared", "IR", "end"):
            fields, numbers = zip(*(written_name(getattr(x, end)) for x in self), strict=True)
            limits = [fraction(getattr(x, limit)) for x in self]
            columns |= {f"{brief} field": fields, f"{brief} numbers": numbers, limit: limits}
        return Table("From the ultraviolet to the infrared", columns)


def curve_variables(curves: FlowCurves, axis: str) -> dict[str, Variable]:
    found = {"curves": Variable(f"curve {axis}", [x.values for x in curves])}
    for end, limit in ("ultraviolet", "start"), ("infrared", "end"):
        fields, numbers = zip(*(written_name(getattr(x, end)) for x in curves), strict=True)
        found[limit] = Variable("curve", [getattr(x, limit) for x in curves])
        found[f"{end}_field"] = Variable("curve", fields, None)
        found[f"{end}_quantum_numbers"] = Variable("curve", numbers, None)
    return found
