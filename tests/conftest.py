import os

# Before numpy loads: the matrices are tiny, so extra BLAS threads only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest

import support


@pytest.fixture
def cached_bundles(monkeypatch):
    """Simulations share their cache of bundles with the tests' own."""
    monkeypatch.setattr("tivaguard.simulation._loop._compiled", support.compiled)


@pytest.fixture
def float32(monkeypatch):
    """Give the device's arrays a board's precision."""
    monkeypatch.setattr("tivaguard_device._arrays.FLOAT", np.float32)
