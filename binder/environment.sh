# numba's cache is keyed by the processor, and the image is built on another machine than it runs on.
export NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=
# A container sees all the cores of its host, and may use about one.
export NUMBA_NUM_THREADS=2 OPENBLAS_NUM_THREADS=2
