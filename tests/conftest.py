import os
from importlib.metadata import version

# The test processes share the cores, and BLAS threads that wait by spinning slow them tenfold.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The programs are small and run once, so nearly all their time would go to the optimiser.
_FLAGS = ["--xla_backend_optimization_level=0"]
if tuple(map(int, version("jaxlib").split(".")[:2])) < (0, 11):
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
