"""The paper's blend: ease the rate off as the state crosses from an inner set to the kernel's boundary.

The nearest point of the inner set comes from Wolfe's method over the stored vertices, with no LP.
The blend only smooths the approach. The guard runs after it and does not depend on it.
"""

from tivaguard_device._arrays import Array, np, vector

INNER_SCALE = 0.985
MAX_SUPPORT_STEPS = 16
# Stop when no vertex can bring the point closer by more than this.
_TOLERANCE_MG_L = 1e-4


def blend_weight(vertices: Array, facets: Array, point: Array, gauge: float) -> float:
    """Kaynama's zeta for a point between the inner set, where it is 0, and the boundary, where it is 1."""
    inner = point / INNER_SCALE
    outward = (inner - nearest_point(vertices, inner, point / gauge)) * INNER_SCALE
    # The boundary lies 1 / speed lengths of `outward` further on, and the inner set one length back.
    speed = float(np.max(np.dot(facets, outward) / (1.0 - np.dot(facets, point))))
    return speed / (1.0 + speed) if speed > 0 else 0.0


def nearest_point(vertices: Array, target: Array, start: Array) -> Array:
    """The point of the vertices' hull nearest `target`, searched from `start`, a point of that hull."""
    corral = [start - target]
    weights = [1.0]
    gap = corral[0]
    for _ in range(MAX_SUPPORT_STEPS):
        support = vertices[int(np.argmin(np.dot(vertices, gap)))] - target
        squared = np.dot(gap, gap)
        if len(corral) > 4 or squared - np.dot(gap, support) <= _TOLERANCE_MG_L * squared**0.5:
            break
        corral, weights, gap = _settle(corral + [support], weights + [0.0])
    nearest: Array = target + gap
    return nearest


def _settle(corral: list[Array], weights: list[float]) -> tuple[list[Array], list[float], Array]:
    """Wolfe's minor cycle: drop points until the affine minimum lies among those left."""
    while True:
        best, gap = _affine_minimum(corral)
        exits = [(now / (now - then), i) for i, (now, then) in enumerate(zip(weights, best)) if then < 0]
        if not exits:
            return corral, best, gap
        share, leaving = min(exits)
        weights = [max(0.0, now + share * (then - now)) for now, then in zip(weights, best)]
        del weights[leaving], corral[leaving]


def _affine_minimum(points: list[Array]) -> tuple[list[float], Array]:
    """The shortest affine mix of the points, and its weights.

    Gram-Schmidt, because the normal equations lose too many of float32's digits.
    """
    gap = points[0]
    unit = [1.0] + [0.0] * (len(points) - 1)
    weights = vector(unit)
    basis: list[tuple[Array, Array, float]] = []
    for index in range(1, len(points)):
        edge = points[index] - points[0]
        mix = vector([-1.0] + [float(other == index) for other in range(1, len(points))])
        for axis, axis_mix, squared in basis:
            along = np.dot(edge, axis) / squared
            edge, mix = edge - axis * along, mix - axis_mix * along
        squared = np.dot(edge, edge) + 1e-20
        basis.append((edge, mix, squared))
        along = np.dot(gap, edge) / squared
        gap, weights = gap - edge * along, weights - mix * along
    return weights.tolist(), gap
