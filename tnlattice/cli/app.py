"""The table of commands, and how their failures become one line and an exit status."""

import os
import sys
from collections.abc import Callable, Sequence

from cyclopts import App, CycloptsError, Parameter

from tnlattice._errors import Error, InputError, TooLargeError, as_keyword, diagnosis_of
from tnlattice._version import __version__
from tnlattice.cli import (
    cft,
    check,
    doctor,
    extrapolate,
    flow,
    profile,
    scans,
    sensitivity,
    spectrum,
)
from tnlattice.cli.output import print_failure

app = App(
    name="tnlattice",
    help="Spectra, boundary CFT and sensitivities of fused RSOS transfer matrices.",
    version=__version__,
    default_parameter=Parameter(negative=(), show_default=True),
    help_format="plaintext",
    result_action="return_value",
)
_COMMANDS: list[Callable[..., int | None]] = [
    spectrum.spectrum,
    extrapolate.extrapolate,
    sensitivity.sensitivity,
    flow.flow,
    profile.profile,
    cft.cft,
    check.check,
    scans.run,
    scans.plot,
    scans.export,
    doctor.doctor,
]
for _rank, _command in enumerate(_COMMANDS):
    app.command(_command, sort_key=_rank)


def _as_flag(solver: str) -> str:
    return f"--solver {solver}"


def _fail(message: str, status: int) -> int:
    print_failure(message)
    return status


def run_command(arguments: Sequence[str]) -> int:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        command, bound, _ = app.parse_args(arguments, print_error=False, exit_on_error=False)
        return command(*bound.args, **bound.kwargs) or 0
    except CycloptsError as error:
        return _fail(f"{error} (see --help)", 2)
    except Error as error:
        # A scan names its solver in its file.
        message = diagnosis_of(error).worded(as_keyword if arguments[0] == "run" else _as_flag)
        return _fail(message, 2 if isinstance(error, InputError | TooLargeError) else 1)
    except BrokenPipeError:  # the reader has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error}: mend that and run again; stored results are safe", 1)
