"""Config → list of runs → executor → journal. Importing the package loads nothing, so reports stay light."""

ONE_BLAS_THREAD = {
    f"{library}_THREADS": "1" for library in ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
}
"""The environment of our processes. More threads would compete with the workers and reorder sums."""

GC_THRESHOLD = 100_000
"""For our processes. Imports make many objects and no garbage, so frequent collections slow the start."""
