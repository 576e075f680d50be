"""Time tnlattice against every rival in one run, and check that their answers agree.

    python experiments/benchmark.py [SECTION ...] [--device gpu]

With no section it runs them all, which takes about three hours and 16 GB.
"""

import argparse
import os

import jax
from large_sizes import (
    equations,
    growth,
    long_strip,
    matrix_products,
    rival,
    sizes,
    t_system,
)
from slow_corners import choices, slow_corners
from small_sizes import application, derivatives, hamiltonians, process, reach, scan, solve, startup

import tnlattice as tn
from tnlattice.machine.devices import current_device, on_platform

SECTIONS = {
    f.__name__: f
    for f in (
        equations,
        t_system,
        growth,
        matrix_products,
        long_strip,
        rival,
        sizes,
        application,
        solve,
        process,
        hamiltonians,
        slow_corners,
        choices,
        startup,
        derivatives,
        scan,
        reach,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    parser.add_argument("--device", choices=["cpu", "gpu"])
    options = parser.parse_args()
    # Or this process would hold most of a card that its children need.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {unknown.pop()}: choose from {', '.join(SECTIONS)}")
    try:
        with on_platform(options.device):
            print(f"JAX {jax.__version__} on {current_device().device_kind}")
            for section in options.sections or SECTIONS:
                SECTIONS[section]()
    except tn.Error as error:
        parser.error(str(error))
