"""Solve many differently shaped operators in one process, and in one worker of a scan.

A derivative makes each shape compile, however small it is. Memory mappings and
resident memory must level off. Linux only.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterator
from itertools import islice, product
from pathlib import Path
from subprocess import Popen
from sys import executable

import jax
import psutil
from common import table

import tnlattice as tn

MODEL = tn.RSOS("A5")
LABELS = [
    f"{r},{s},{l}" for r, s, l in product((1, 2, 3), range(1, 6), range(3)) if (r + s + l) % 2 == 0
]
HEADER = ["shapes", "mappings", "resident MB"]


def usage(process: psutil.Process) -> list[int]:
    return [len(process.memory_maps(grouped=False)), round(process.memory_info().rss / 1e6)]


def energy(u: float, size: int, left: str, right: str) -> jax.Array:
    operator = tn.DoubleRow(MODEL, size, left, right, u=u)
    return tn.spectrum(operator, 1, solver="krylov").energies[0]


def in_one_process(shapes: int, size: int) -> Iterator[list[int]]:
    pairs = product((size, size + 1), LABELS, LABELS)
    for done, (faces, left, right) in enumerate(islice(pairs, shapes), 1):
        jax.grad(energy)(0.2, faces, left, right)
        if done % (shapes // 10) == 0:
            yield [done, *usage(psutil.Process())]


def in_one_worker(shapes: int, size: int) -> Iterator[list[int]]:
    lefts = LABELS[: -(-shapes // (2 * len(LABELS)))]
    text = 'model = "A5"\nlevels = 1\nsolver = "krylov"\nderivatives = "u"\n[scan]\n'
    text += f"size = [{size}, {size + 1}]\nleft = {json.dumps(lefts)}\nright = {json.dumps(LABELS)}"
    with tempfile.TemporaryDirectory() as folder:
        (scan := Path(folder) / "scan.toml").write_text(text, encoding="utf-8")
        run = Popen([executable, "-m", "tnlattice", "run", scan, "--workers", "1"])
        marks, workers = list(range(shapes // 10, shapes + 1, shapes // 10)), set()
        while run.poll() is None and marks:
            if len(list(Path(folder).glob("*.parts/*.npz"))) >= marks[0]:
                worker = max(psutil.Process(run.pid).children(), key=lambda x: x.memory_info().rss)
                workers.add(worker.pid)
                yield [marks.pop(0), *usage(worker)]
            time.sleep(0.2)
        if run.wait() or len(workers) != 1:
            raise SystemExit("the scan failed, or its worker was replaced")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("where", choices=["process", "worker"])
    parser.add_argument("--shapes", type=int, default=600)
    parser.add_argument("--size", type=int, default=4)
    given = parser.parse_args()
    rows = in_one_process if given.where == "process" else in_one_worker
    table(f"Many shapes in one {given.where}", HEADER, rows(given.shapes, given.size))
