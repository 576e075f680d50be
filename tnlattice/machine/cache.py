"""Where the command line keeps compiled programs. It must be settled before JAX is imported."""

import os

from platformdirs import user_cache_path

_LIMITS = {
    "JAX_COMPILATION_CACHE_MAX_SIZE": str(256 * 2**20),  # the least recently used go first
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.02",
}


def keep_compiled_programs() -> None:
    """In the user's cache folder, unless they have chosen another or it cannot be written."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = user_cache_path("tnlattice", appauthor=False)
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # what lies there is run
    except (OSError, RuntimeError):  # the second: a user with no home
        return
    if os.access(folder, os.W_OK):
        os.environ.update(_LIMITS | dict(os.environ), JAX_COMPILATION_CACHE_DIR=str(folder))
