"""Parallel workers have a core each, so BLAS must not start threads that spin on the others."""

import os

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
