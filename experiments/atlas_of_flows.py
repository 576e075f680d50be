"""Draw all flows of one column from the coset boundaries of A4 and A5.

python experiments/atlas_of_flows.py [A4] [A5]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from common import IMAGES

import tnlattice as tn
from tnlattice.cft._coset import Label
from tnlattice.lattice.rsos import model_of
from tnlattice.report.plots import colour, new_figure
from tnlattice.scaling.flow_ends import boundary_flows
from tnlattice.scaling.flow_result import names_of

SCALES, LEVELS, COLUMNS = np.array([-12, -8, -5, -3, -1.5, 0, 1.5, 3, 4.5, 6, 8, 12]), 5, 4


def solved(graph: str, right: Label, column: int) -> tuple[np.ndarray, str]:
    flow = tn.boundary_flow(
        tn.RSOS(graph), column, right=tn.Coset(*right), scales=SCALES, levels=LEVELS
    )
    ends = " → ".join(names_of(flow).weights)
    return flow.gaps, f"{tn.Coset(*right)}, column {column}\n{ends}"


if __name__ == "__main__":
    for graph in sys.argv[1:] or ["A4", "A5"]:
        rights, columns = zip(*boundary_flows(model_of(tn.RSOS(graph))), strict=True)
        with ProcessPoolExecutor(2, get_context("spawn")) as pool:
            flows = list(pool.map(solved, [graph] * len(rights), rights, columns))
        rows = -(-len(flows) // COLUMNS)
        figure = new_figure(9, 1.7 * rows + 0.5)
        axes = figure.subplots(rows, COLUMNS, sharex=True).ravel()
        for ax, (gaps, title) in zip(axes, flows, strict=False):
            for level, track in enumerate(gaps.T):
                ax.plot(SCALES, track, lw=1, color=colour(level))
            ax.set_title(title, fontsize=7)
            ax.tick_params(labelsize=7, direction="in")
        for ax in axes[len(flows) :]:
            ax.set_visible(False)
        figure.supxlabel(r"scale $\ln 4N - \pi\eta$", fontsize=9)
        figure.supylabel("gap", fontsize=9)
        figure.savefig(IMAGES / f"atlas-{graph}.png", dpi=110)
