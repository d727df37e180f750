"""Where work runs: local processes or a Dask cluster. Importing the package loads nothing."""

import signal

INTERRUPTS = (signal.SIGINT, signal.SIGTERM)
"""Ctrl-C, and what a batch scheduler sends at a job's time limit. Both reach the workers too."""

ONE_BLAS_THREAD = {
    f"{library}_THREADS": "1" for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
}
"""The environment of our processes. More threads would compete with the workers and reorder sums."""

GC_THRESHOLD = 100_000
"""Our processes collect garbage this seldom. Imports make many objects, and collecting slows the start."""
