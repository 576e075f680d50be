"""Compile tnlattice's own programs, and keep only those that were used last.

`jax.jit` keeps every program for good. On a CPU each holds hundreds of memory mappings, and a
process that passes the kernel's limit on them dies inside the compiler. So each shape gets a `jit`
of its own, which can be dropped without touching the user's compiled functions.
"""

import gc
import logging
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial, wraps
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar, cast

import jax
import jaxlib
import numpy as np

from tnlattice._arrays import is_traced

_VERSION = tuple(int(x) for x in jaxlib.__version__.split(".")[:2])
# The CPU's older code generator takes half the time, and its code is as fast here. It is an error
# to name the option in releases that lack it.
QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False} if _VERSION < (0, 11) else {}
# On a card Triton would compile and tune a kernel for each shape of product. cuBLAS has them.
QUICK_TO_COMPILE["xla_gpu_enable_triton_gemm"] = False
# Trying Triton for the other kernels too takes seconds, and gains hundredths of one.
QUICK_TO_COMPILE["xla_gpu_experimental_enable_fusion_autotuner"] = False

# A solve takes about five programs, and matrix product states some more for each bond.
MOST_PROGRAMS = 128
# Of the kernel's limit: past the first share our programs go, and past the second everyone's.
_OWN_SHARE, _LAST_SHARE = 0.4, 0.75

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_log = logging.getLogger(__name__)


class Mappings(NamedTuple):
    held: int
    allowed: int


def mappings() -> Mappings:
    """This process's memory mappings. Where the system does not tell, none count as held."""
    try:
        held = Path("/proc/self/maps").read_bytes().count(b"\n")
        return Mappings(held, int(Path("/proc/sys/vm/max_map_count").read_text()))
    except (OSError, ValueError):
        return Mappings(0, 1)


def _is_past(share: float) -> bool:
    held, allowed = mappings()
    return held > share * allowed


class Programs:
    """Jitted functions by their key, the least recently used first."""

    def __init__(self) -> None:
        self._held: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.RLock()

    def __len__(self) -> int:
        return len(self._held)

    def _drop_oldest(self, count: int) -> None:
        for _ in range(count):
            self._held.popitem(last=False)[1].clear_cache()
        gc.collect()  # a program's code is unmapped only when its cycles are collected

    def _make_room(self) -> None:
        if len(self) >= MOST_PROGRAMS:
            self._drop_oldest(len(self) - MOST_PROGRAMS * 7 // 8)
        while self._held and _is_past(_OWN_SHARE):
            self._drop_oldest(-(-len(self) // 4))
        if not self._held and _is_past(_LAST_SHARE):
            _log.info("clearing all of JAX's compiled programs, as memory mappings are running out")
            jax.clear_caches()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            if key not in self._held:
                self._make_room()
                self._held[key] = make()
            self._held.move_to_end(key)
            return self._held[key]


PROGRAMS = Programs()


def is_staging() -> bool:
    """Whether someone's `jit` is recording, so that work on known arrays would not run yet."""
    return isinstance(jax.device_put(0.0), jax.core.Tracer)


def compiled(
    static: int, *, donated: int | None = None, outermost: bool = False
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Like `jax.jit`, for a function whose first `static` arguments are static.

    `donated` counts among the other arguments. An `outermost` program gets compiler options, except
    on traced arguments: JAX allows none inside another program.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        def make(fixed: tuple[object, ...], is_alone: bool) -> Any:
            bound = wraps(function)(partial(cast(Callable[..., Result], function), *fixed))
            del bound.__wrapped__  # or JAX would read the signature with the static arguments
            options = QUICK_TO_COMPILE if is_alone else None
            return jax.jit(bound, donate_argnums=donated, compiler_options=options)

        @wraps(function)
        def call(*arguments: object) -> Result:
            fixed, arrays = arguments[:static], arguments[static:]
            leaves, structure = jax.tree.flatten(arrays)
            is_alone = outermost and not is_traced(*leaves)
            key = function, fixed, is_alone, structure, tuple(map(np.shape, leaves))
            return PROGRAMS.get(key, partial(make, fixed, is_alone))(*arrays)

        return cast(Callable[Arguments, Result], call)

    return decorate
