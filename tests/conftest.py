import gc
import os
from pathlib import Path

import pytest
from buckets import bucket, moments, s3_server  # noqa: F401
from cases import quick_fit, waves
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")
os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(100_000)  # the default spends a tenth of the tests' time on collections


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("XFLOWCAST_DATA"):
        pytest.skip("XFLOWCAST_DATA is not set")
    return Path(os.environ["XFLOWCAST_DATA"])


@pytest.fixture
def ds():
    return waves()


@pytest.fixture
def times(ds):
    return ds.time.values[[10, 20, 31]]


@pytest.fixture(scope="session")
def model():
    return quick_fit(waves(), max_steps=30)
