import os
import subprocess
import sys

import interrupts
import pytest

import tnlattice as tn


def test_asking_for_a_missing_gpu():
    command = [
        sys.executable,
        "-m",
        "tnlattice",
        "spectrum",
        "A4",
        "--size",
        "4",
        "--device",
        "gpu",
    ]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"JAX_PLATFORMS": "cpu"}
    )
    assert done.returncode == 2 and "finds no GPU" in done.stderr and "Traceback" not in done.stderr


def test_help_and_argument_errors_do_not_import_jax():
    program = """
import sys
from tnlattice.cli import main
for line in ["--help", "--version", "run --help", "spectrum A4 --size x", "spectrum A4 --size 0",
             "spectrum A4 --size 4 --right 7,1,0", "extrapolate A4 --sizes x",
             "run no.toml", "cft A4"]:
    main(line.split())
assert "jax" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and tn.__version__ in done.stdout


def test_a_spectrum_imports_no_slow_library_that_it_does_not_use():
    program = """
import sys
from tnlattice.cli import main
assert not main("spectrum A4 --size 8".split())
print(*sys.modules, file=sys.stderr)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    imported = set(done.stderr.split())
    assert done.returncode == 0 and "scipy.linalg" in imported
    assert not imported & {"dask", "matplotlib", "scipy.optimize", "scipy.spatial", "xarray"}


@pytest.mark.core
def test_a_terminal_gets_a_progress_bar_and_a_table():
    import pty

    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "tnlattice", "spectrum", "A4", "--size", "20"]
    process = subprocess.Popen(
        command,
        stdout=terminal,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm", "COLUMNS": "100"},
    )
    os.close(terminal)
    shown = b""
    try:
        while chunk := os.read(reader, 4096):
            shown += chunk
    except OSError:
        os.close(reader)
    assert process.wait() == 0 and b"10/10" in shown and "──".encode() in shown


@pytest.mark.parametrize(("which", "delay"), [(0, 0.5), (0, 2.5), (4, 1.0), (6, 3.0)])
@pytest.mark.slow
def test_ctrl_c_ends_a_command_cleanly(which, delay):
    command = interrupts.COMMANDS[which]
    assert interrupts.is_clean(command, ending := interrupts.interrupted(command, delay)), ending
