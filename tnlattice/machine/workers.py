"""Share out this machine's GPUs and memory among worker processes."""

import os
import re
from contextlib import closing
from itertools import takewhile

from tnlattice._errors import InputError
from tnlattice.machine.child import Child, ChildDiedError
from tnlattice.machine.devices import CPU_ONLY, Platform, usable_devices
from tnlattice.machine.memory import USER_FIGURE, host_budgets, user_budget

_IDLE_WORKER_BYTES = 4e8  # Python, JAX and its compiler
_GPU_NAME = re.compile(r"[0-9]+|(GPU|MIG)-\S+")


def listed_gpus() -> list[str] | None:
    """By CUDA's rules: None if the variable is unset, and nothing from an invalid entry on."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    if listed is None:
        return None
    return list(takewhile(_GPU_NAME.fullmatch, (name.strip() for name in listed.split(","))))


def _own_gpus() -> int:
    return sum(device.platform == "gpu" for device in usable_devices())


def count_gpus() -> int:
    """Ask JAX, in a process that then ends, so that it holds no card that a worker needs."""
    with closing(Child({"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}, is_quiet=True)) as child:
        try:
            return child.call(_own_gpus)
        except ChildDiedError:
            raise InputError(
                "JAX cannot start", "use --device cpu", "run `tnlattice doctor` to see why"
            ) from None


def visible_gpus() -> list[str]:
    """The names that CUDA_VISIBLE_DEVICES has for the GPUs that exist."""
    listed = listed_gpus()
    if listed == [] or os.environ.get("JAX_PLATFORMS") == "cpu":
        return []
    count = count_gpus()
    return [str(n) for n in range(count)] if listed is None else listed[:count]


def worker_environments(workers: int, platform: Platform | None) -> list[dict[str, str]]:
    """What to set for each worker: a GPU of its own, or else its share of the host's memory."""
    figure = user_budget()
    gpus = [] if platform == "cpu" else visible_gpus()
    if gpus or platform == "gpu":
        if len(gpus) < workers:
            raise InputError(
                f"JAX finds {len(gpus) or 'no'} GPU(s) for {workers} worker(s): use one worker for "
                "each, or --device cpu"
            )
        return [{"CUDA_VISIBLE_DEVICES": name} for name in gpus[:workers]]
    shares = [limit.split(workers, _IDLE_WORKER_BYTES) for limit in host_budgets()]
    share = min([*shares, *(limit.split(workers) for limit in figure)])
    if share.bytes <= 0:
        raise InputError(f"{min(host_budgets())}, too little for {workers} workers: use fewer")
    return [CPU_ONLY | {USER_FIGURE: str(share.bytes / 1e9)} for _ in range(workers)]
