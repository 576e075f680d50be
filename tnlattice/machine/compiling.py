"""Options for programs that are called from the host, and never inside another."""

import jaxlib

_VERSION = tuple(int(x) for x in jaxlib.__version__.split(".")[:2])
# The CPU's older code generator takes half the time, and its code is as fast here. It is an error
# to name the option in releases that lack it.
QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False} if _VERSION < (0, 11) else None
