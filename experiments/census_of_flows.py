"""Every listed flow of a model, from one end to the other.

    python experiments/census_of_flows.py A4:2 A4:1 D4:1

Ten levels must meet both characters, and g must fall from one predicted value to the other.
"""

import argparse
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
from common import table

import tnlattice as tn
from tnlattice.cft._coset import Label
from tnlattice.lattice.rsos import model_of
from tnlattice.scaling.flow_ends import boundary_flows
from tnlattice.scaling.flow_result import names_of
from tnlattice.solvers.registry import TBA

SCALES = [-1000, -4, 0, 4, 1000]


def misses(model: tn.RSOS, right: Label, column: int) -> tuple[float, float, float]:
    """Of the levels and of g at the ends, and the largest rise of g. NaN if it is refused."""
    start, note, found = time.perf_counter(), "", (np.nan, np.nan, np.nan)
    try:
        flow = tn.boundary_flow(model, column, right=tn.Coset(*right), scales=SCALES)
        limits = [float(x.ground) + x.gaps for x in (flow.ultraviolet, flow.infrared)]
        levels = (flow.gaps + flow.ground[:, None])[[0, -1]]
        g = TBA.g_function(model_of(model), column, np.linspace(-100, 100, 801))
        ends = [x.g for x in names_of(flow).ends]
        found = abs(levels - limits).max(), abs(flow.g[[0, -1]] - ends).max(), np.diff(g).max()
    except tn.ConvergenceError as error:
        note = str(error)
    seconds = f"{time.perf_counter() - start:.0f} s"
    print(model, right, column, np.array(found), note, seconds, file=sys.stderr, flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="+", help="each as graph:fusion")
    parser.add_argument("--workers", type=int, default=2)
    given, rows = parser.parse_args(), []
    with ProcessPoolExecutor(given.workers, get_context("spawn")) as pool:
        for graph, fusion in (x.split(":") for x in given.models):
            model = tn.RSOS(graph, int(fusion))
            rights, columns = zip(*boundary_flows(model_of(model)), strict=True)
            found = np.array(list(pool.map(misses, [model] * len(rights), rights, columns)))
            worst = [f"{x:.0e}" for x in np.nanmax(found, axis=0)]
            rows.append([graph, fusion, len(found), np.isnan(found[:, 0]).sum(), *worst])
    header = ["graph", "p", "flows", "refused", "levels at the ends", "g at the ends"]
    table("Census of flows", [*header, "largest rise of g"], rows)
