"""What the process has to work with: precision, the device and its memory."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax

from tnlattice._errors import InputError

_config: Any = jax.config  # its options are attributes made at run time

if os.environ.get("JAX_ENABLE_X64") == "1" and not _config.jax_enable_x64:
    _config.update("jax_enable_x64", True)


def require_double_precision() -> None:
    if not _config.jax_enable_x64:
        raise InputError(
            "JAX's 64-bit mode is off. Single precision cannot tell degenerate levels apart and "
            "leaves no digits for an extrapolation: unset JAX_ENABLE_X64, or turn jax_enable_x64 on"
        )


def current_device() -> Any:
    chosen = _config.jax_default_device
    return jax.devices(chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def use_device(kind: str | None) -> None:
    """Make the first device of this kind ("cpu" or "gpu") the default."""
    if kind is None:
        return
    try:
        device = jax.devices(kind)[0]
    except RuntimeError:
        raise InputError(
            f"JAX finds no {kind.upper()} here: leave the device out, or install the 'cuda' extra "
            "on a machine with an NVIDIA GPU"
        ) from None
    _config.update("jax_default_device", device)


@contextmanager
def restored_device() -> Iterator[None]:
    before = _config.jax_default_device
    try:
        yield
    finally:
        _config.update("jax_default_device", before)


def _cgroup_limits() -> list[int]:
    """The limits that a container or a SLURM job puts on this process."""
    limits = []
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        root, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for folder in (Path(group), *Path(group).parents):
            try:
                limits.append(
                    int(Path("/sys/fs/cgroup", root, *folder.parts[1:], name).read_text())
                )
            except (OSError, ValueError):
                continue
    return limits


def free_memory() -> int:
    """The bytes that a job may use on the current device."""
    if text := os.environ.get("TNLATTICE_MEMORY_GB"):
        try:
            return int(float(text) * 1e9)
        except (ValueError, OverflowError):
            raise InputError(f"TNLATTICE_MEMORY_GB must be a number, not {text!r}") from None
    stats = current_device().memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    import psutil

    used = psutil.Process().memory_info().rss
    return min([psutil.virtual_memory().available, *(limit - used for limit in _cgroup_limits())])
