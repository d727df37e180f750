import os
import tempfile

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def isolated():
    """Tests start from an empty kernel cache of their own, with one BLAS thread."""
    import numpy  # noqa: F401  (BLAS must be loaded before it can be limited)

    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        os.environ["VRMC_CACHE_DIR"] = folder
        yield


@pytest.fixture(autouse=True)
def no_progress_lines(monkeypatch):
    """What a test finds on stderr must not depend on how busy the machine is."""
    monkeypatch.setattr("vrcli.display.progress._FIRST_LINE_SECONDS", 3600)
