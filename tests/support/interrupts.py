"""Ctrl-C at random moments. `python tests/support/interrupts.py 40` tries many of them."""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

SCAN = 'model="A4"\n[scan]\nsize="16:30"\nu={from=0.1,to=0.3,points=7}'
COMMANDS = [
    "spectrum A4 --size 34 --u 0.01 --solver krylov",
    "spectrum A9 --size 1e12",
    "spectrum A4 --size 200 --solver mps",
    "spectrum A4 --size 26 --u 0.001+0.1i --periodic",
    "extrapolate A5 --sizes 4:22",
    "sensitivity A4 --size 28",
    "cft A12 --order 5000",
    "run scan.toml",
    "run scan.toml --workers 2",
]


class Ending(NamedTuple):
    status: int
    seconds: float  # until the command and all its children were gone
    message: str


def interrupted(command, delay):
    """As a terminal does it: to the whole process group."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "scan.toml").write_text(SCAN)
        process = subprocess.Popen(
            [sys.executable, "-m", "tnlattice", *command.split()],
            cwd=folder,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        time.sleep(delay)
        sent = time.monotonic()
        os.killpg(process.pid, signal.SIGINT)
        message = process.communicate(timeout=120)[1]
        return Ending(process.returncode, time.monotonic() - sent, message)


def is_clean(command, ending):
    resumes = "; the scan resumes when it is run again" * command.startswith("run")
    return ending.status == 130 and ending.message == f"tnlattice: interrupted{resumes}\n"


if __name__ == "__main__":
    rng, endings = random.Random(0), []
    for _ in range(int(sys.argv[1])):
        command, delay = rng.choice(COMMANDS), 0.1 * 60 ** rng.random()
        ending = interrupted(command, delay)
        endings.append(is_clean(command, ending))
        print(f"{command} after {delay:.2f} s: {ending}", flush=True)
    print(f"{sum(endings)} of {len(endings)} were clean")
    sys.exit(not all(endings))
