import numpy as np
import osqp
import pytest
from scipy import sparse

from support import SMALL_MODELS, small_bundle
from tivaguard_device._arrays import unpack
from tivaguard_device.control._blend import INNER_SCALE, STEPS, blend_weight
from tivaguard_device.control._projection import Search


def kernel(model):
    bundle = small_bundle(limit_pct=40)
    return unpack(bundle._facets[model], 4), unpack(bundle._vertices[model], 4)


def boundary_points(facets, count):
    points = np.random.default_rng(0).uniform(0, 1, (count, 4)) / facets.max(axis=0)
    return (points / (points @ facets.T).max(axis=1, keepdims=True)).astype(facets.dtype)


def nearest_by_qp(facets, target):
    """From the half-spaces, where the device uses the vertices."""
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(np.eye(4)),
        -target.astype(float),
        sparse.csc_matrix(np.vstack([facets, -np.eye(4)])),
        np.full(len(facets) + 4, -np.inf),
        np.append(np.ones(len(facets)), np.zeros(4)),
        eps_abs=1e-9,
        eps_rel=1e-9,
        max_iter=200_000,
        verbose=False,
    )
    return solver.solve(raise_error=True).x


@pytest.mark.parametrize("single", [False, True], ids=["float64", "float32"])
@pytest.mark.parametrize("model", range(len(SMALL_MODELS)))
def test_the_nearest_point_agrees_with_a_qp_solver(request, model, single):
    if single:
        request.getfixturevalue("float32")
    facets, vertices = kernel(model)
    search = Search(vertices)
    scales = [1.001, 1.01, 1 / INNER_SCALE, 1.5] * 15
    for start, scale in zip(boundary_points(facets, 60), scales, strict=True):
        target = start * scale
        # One search serves throughout, as on the board, and each state is held for 15 samples.
        found = target + [search.gap(target, start, STEPS) for _ in range(15)][-1]
        expected = nearest_by_qp(facets, target)
        assert found.dtype == vertices.dtype
        assert (facets @ found).max() <= 1 + 1e-4
        assert np.linalg.norm(found - target) == pytest.approx(np.linalg.norm(expected - target), abs=1e-3)
        assert np.linalg.norm(found - expected) < 0.01


@pytest.mark.parametrize("model", range(len(SMALL_MODELS)))
def test_the_blend_runs_from_zero_on_the_inner_set_to_one_on_the_boundary(model):
    facets, vertices = kernel(model)
    gauges = INNER_SCALE + (1 - INNER_SCALE) * np.array([0.002, 0.25, 0.5, 0.75, 0.998])
    for point in boundary_points(facets, 20):
        weights = [blend_weight(Search(vertices), facets, point * gauge, gauge, 30) for gauge in gauges]
        assert weights == sorted(weights)
        assert 0 <= weights[0] < 0.05
        assert 0.95 < weights[-1] <= 1
