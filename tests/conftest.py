import os

# The test processes share the cores, and BLAS threads that wait by spinning slow them tenfold.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
