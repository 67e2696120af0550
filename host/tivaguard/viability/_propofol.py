"""The infinite-horizon kernel of one pressure model, with no LP.

The system is positive and every constraint is an upper bound, so no drug is the best input there is. The
kernel V is then the set of states whose drug-free response never passes a bound. The box on Cp, C2 and C3
keeps itself, and each time t adds one half-space, Ce(t) <= limit. A few of those make a polytope a little
larger than V, which is shrunk until it fits inside.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm
from scipy.spatial import HalfspaceIntersection

_Array = NDArray[np.float64]

# The step doubles after each 2**6 time points, since the response is smooth in log time.
_BLOCK_DOUBLINGS = 6
# Covers peaks between the time points, and rounding to float32.
_MARGIN = 3e-4


@dataclass(frozen=True)
class Kernel:
    """{x >= 0 : facets @ x <= 1}, which is also the hull of `vertices`."""

    facets: _Array
    vertices: _Array


def propofol_kernel(a: _Array, ce_limit_mg_l: float, box_mg_l: float, tolerance_pct: float) -> Kernel:
    """A polytope inside the kernel that gives up at most `tolerance_pct` along any ray from the origin."""
    candidates = _ce_response(a) / ce_limit_mg_l
    facets = np.vstack([np.eye(3, 4) / box_mg_l, candidates[0]])
    while True:
        vertices = _vertices(facets)
        excess = (vertices @ candidates.T).max(axis=0)
        shrink = max(1.0, excess.max()) * (1 + _MARGIN)
        # The second margin keeps the loss within the tolerance after rounding too.
        if 1 - 1 / shrink <= tolerance_pct / 100 - _MARGIN:
            touching = (vertices @ facets.T).max(axis=0) > 1 - 1e-9
            return Kernel(facets[touching] * shrink, vertices / shrink)
        facets = np.vstack([facets, candidates[excess.argmax()]])


def _ce_response(a: _Array) -> _Array:
    """Rows r with Ce(t) = r @ x(0) for no drug, up to the time from which every entry only falls."""
    step = expm(a * 0.002 / np.abs(a).max())
    blocks: list[_Array] = []
    start = np.eye(4)[3:]
    while not blocks or (blocks[-1][-1] @ a).max() > 0:
        block, stride = start, step
        for _ in range(_BLOCK_DOUBLINGS):
            block, stride = np.vstack([block, block @ stride]), stride @ stride
        blocks.append(block)
        start, step = start @ stride, step @ step
    return np.maximum(np.vstack(blocks), 0)


def _vertices(facets: _Array) -> _Array:
    # With each axis scaled to end at 1, Qhull sees a well-shaped set whatever the limits are.
    extent = 1 / facets.max(axis=0)
    halfspaces = np.block([[facets * extent, -np.ones((len(facets), 1))], [-np.eye(4), np.zeros((4, 1))]])
    points = HalfspaceIntersection(halfspaces, np.full(4, 0.125)).intersections
    # Rounding merges repeats and fixes the order, so equal input gives equal bytes.
    vertices: _Array = np.unique(np.abs(points.round(9)), axis=0) * extent
    return vertices
