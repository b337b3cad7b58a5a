"""A nearly optimal coupling for the squared Euclidean cost, in n log n time.

1. An exact plan between centroids, smoothed into a map, lays one cloud over the other.
2. Both are halved again and again, by mass, until each cell holds one source.
3. Blocks of neighbouring pairs are coupled anew, exactly.

Every step keeps both marginals, so only the cost is approximate.
"""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from otcate._solvers._exact import network_simplex, solve_exact
from otcate._solvers._memory import require_memory
from otcate._solvers._partition import blocks, halve, quantize, sort_within
from otcate._solvers._plans import (
    Cloud,
    Plan,
    barycentres,
    couple_in_order,
    join,
    squared_distances,
)

_CENTROIDS = 8_000
_NEIGHBOURS = 56
_BLOCK = 128
# The pairs that each sweep of step 3 revisits. In the plane the excess cost sits in
# the few pairs where the data are thin; in more dimensions it is everywhere.
_PLANE_SWEEPS = (2**17, 2**16, 2**16, 2**15, 2**15, 2**14, 2**14, 2**13, 2**13)
_SPACE_SWEEPS = (2**62,) * 5


def solve_multiscale(source: Cloud, target: Cloud, rng: np.random.Generator) -> Plan:
    """Return a plan of nearly least cost; `rng` draws the directions of the cuts."""
    (n, d), m = source.points.shape, len(target.mass)
    if n < m:
        return solve_multiscale(target, source, rng).reversed()
    task = f"A multiscale coupling of {n:,} by {m:,} distinct rows"
    require_memory((150 + 40 * d) * (n + m), task, "Use GaussianTransport.")
    # Oblique axes do not run along the ties of whole-number mediators.
    rotation = _rotation(d, rng)
    source, target = (
        Cloud(cloud.standardized().points @ rotation, cloud.mass)
        for cloud in (source, target)
    )
    n_centroids = max(2, min(_CENTROIDS, 2**19 // d**2, n // 4))
    centroids, cell = quantize(source, n_centroids)
    coarse_target, _ = quantize(target, n_centroids)
    _, images = barycentres(solve_exact(centroids, coarse_target), coarse_target.points)
    moved = _follow(centroids.points, images, source.points, cell)
    overlaid = Cloud(moved, source.mass)
    plan = _halve_together(overlaid, target)

    misfit = plan.mass * squared_distances(overlaid, target, plan)
    urgency = np.bincount(cell[plan.source], misfit) / np.bincount(cell[plan.source])
    settled = []
    for n_pairs in _PLANE_SWEEPS if d <= 2 else _SPACE_SWEEPS:
        if n_pairs < len(plan.mass):
            order = np.argpartition(-urgency[cell[plan.source]], n_pairs)
            settled.append(plan.take(order[n_pairs:]))
            plan = plan.take(order[:n_pairs])
        plan = _sweep(plan, source, target, _rotation(d, rng))
    return join([plan, *settled])


def _rotation(d: int, rng: np.random.Generator) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(d, d)))[0]


def _follow(
    centroids: np.ndarray, images: np.ndarray, points: np.ndarray, cell: np.ndarray
) -> np.ndarray:
    """Move each point by a linear fit to the images of the centroids near its own."""
    n, d = centroids.shape
    ranks = range(1, min(n, _NEIGHBOURS + 2 * d) + 1)
    distance, near = KDTree(centroids).query(centroids, ranks)
    weight = np.exp(-2 * (distance / (distance[:, -1:] + 1e-100)) ** 2)[..., None]
    weight /= weight.sum(axis=1, keepdims=True)
    x, y = centroids[near], images[near]
    x_mean, y_mean = (weight * x).sum(axis=1), (weight * y).sum(axis=1)
    x, y = x - x_mean[:, None], y - y_mean[:, None]
    xx, xy = (weight * x).mT @ x, (weight * x).mT @ y
    # Along a direction in which the neighbours do not vary, the slope tends to 1.
    ridge = (1e-3 * np.einsum("nii->n", xx) + 1e-100)[:, None, None] * np.eye(d)
    slope = np.linalg.solve(xx + ridge, xy + ridge)

    moved = y_mean.take(cell, 0)
    for axis, offset in enumerate((points - x_mean.take(cell, 0)).T):
        moved += offset[:, None] * slope[:, axis].take(cell, 0)
    return moved


def _halve_together(source: Cloud, target: Cloud) -> Plan:
    """Halve the sources at their medians, giving each half its mass of targets."""
    sources, starts = np.arange(len(source.mass)), np.zeros(1, np.intp)
    cell, targets, mass = couple_in_order(source.mass.sum(keepdims=True), target.mass)
    x, y = source.points, target.points
    while len(starts) < len(sources):
        order, starts, axis = halve(x, starts)
        x, sources = x.take(order, 0), sources[order]
        order = sort_within(y, cell, axis)
        cell_mass = np.add.reduceat(source.mass[sources], starts)
        cell, piece, mass = couple_in_order(cell_mass, mass[order])
        y, targets = y.take(order[piece], 0), targets[order[piece]]
    return Plan(sources[cell], targets, mass)


def _sweep(plan: Plan, source: Cloud, target: Cloud, rotation: np.ndarray) -> Plan:
    """Replace each block of neighbouring pairs by the best plan for its masses."""
    midpoints = source.points[plan.source] + target.points[plan.target]
    improved = []
    for block in map(plan.take, blocks(midpoints @ rotation, _BLOCK)):
        sources, i = np.unique(block.source, return_inverse=True)
        targets, j = np.unique(block.target, return_inverse=True)
        x, y = source.points[sources], target.points[targets]
        cost = cdist(x - x.mean(axis=0), y - y.mean(axis=0), "sqeuclidean")
        masses = np.bincount(i, block.mass), np.bincount(j, block.mass)
        i, j, mass = network_simplex(*masses, cost).plan
        improved.append(Plan(sources[i], targets[j], mass))
    return join(improved)
