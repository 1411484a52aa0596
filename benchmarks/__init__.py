"""Speed and memory, each beside its baseline in the same run. `python -m benchmarks --help` lists the cases."""

import os

# Idle BLAS threads spin, and would count as CPU time. This must come before NumPy is imported.
os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
