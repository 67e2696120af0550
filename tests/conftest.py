import os

# Before numpy loads: the matrices are tiny, so extra BLAS threads only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest


@pytest.fixture
def float32(monkeypatch):
    """Give the device's arrays a board's precision."""
    monkeypatch.setattr("tivaguard_device._arrays.FLOAT", np.float32)
