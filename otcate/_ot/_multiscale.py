"""A nearly optimal coupling for the squared Euclidean cost, in n log n time.

1. An exact plan between centroids, smoothed into a map, lays one cloud over the other.
2. Both are halved again and again, by mass, until each cell holds one source.
3. Blocks of neighbouring pairs are coupled anew, exactly.

Every step keeps both marginals, so only the cost is approximate.
"""

from functools import partial

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from otcate._ot._exact import network_simplex, solve_exact
from otcate._ot._partition import compact_blocks, halve, quantize, sort_within
from otcate._ot._plans import (
    Cloud,
    Plan,
    barycentres,
    couple_in_order,
    join,
    squared_distances,
    squared_norms,
)
from otcate._ot._scales import on_clouds, solve_by_scale
from otcate._utils._progress import advance

_CENTROIDS = 8_000
_MOST_ERROR = 0.4  # Of a wide fit of the map, in squared grains.
# For each sweep of step 3, how many pairs it revisits and the size of its blocks. In
# the plane, the excess cost sits in the few pairs where the data are thin. In more
# dimensions it is everywhere.
_PLANE_SWEEPS = [(2**16, 64), (2**15, 128), (2**14, 256), (2**13, 128)]
_SPACE_SWEEPS = [(2**62, 128)] * 5


def solve_multiscale(source: Cloud, target: Cloud, rng: np.random.Generator) -> Plan:
    """Return a plan of nearly least cost; `rng` draws the directions of the cuts."""
    solve = on_clouds(partial(_solve, rng=rng), source, target)
    return solve_by_scale(solve, source, target)


def _solve(source: Cloud, target: Cloud, rng: np.random.Generator) -> Plan:
    (n, d), m = source.points.shape, len(target.mass)
    if n < m:
        return _solve(target, source, rng).reversed()
    source, target = source.standardized(), target.standardized()

    n_centroids = max(2, min(_CENTROIDS, 2**19 // d**2, n // 4))
    centroids, cell = quantize(source, n_centroids)
    # Two parallel grids of cells would lock together, and shear the plan. Oblique
    # cuts also do not run along the ties of whole-number mediators.
    rotation = _rotation(d, rng)
    source, target, centroids = (
        Cloud(points @ rotation, mass) for points, mass in (source, target, centroids)
    )
    intercept, slope = _smooth_map(centroids, quantize(target, n_centroids)[0])
    overlaid = Cloud(intercept.take(cell, 0), source.mass)
    for axis, column in enumerate(source.points.T):
        overlaid.points[:] += column[:, None] * slope[:, axis].take(cell, 0)
    plan = _halve_together(overlaid, target)

    misfit = plan.mass * squared_distances(overlaid, target, plan)
    urgency = np.bincount(cell[plan.source], misfit) / np.bincount(cell[plan.source])
    settled = []
    for n_pairs, size in _PLANE_SWEEPS if d <= 2 else _SPACE_SWEEPS:
        advance()
        if n_pairs < len(plan.mass):
            order = np.argpartition(-urgency[cell[plan.source]], n_pairs)
            settled.append(plan.take(order[n_pairs:]))
            plan = plan.take(order[:n_pairs])
        ends = target.points[plan.target]
        if len(plan.mass) > 2 * (n + m):
            # Keeping each source's pairs in one block stops them from multiplying.
            moved, images = barycentres(plan, target.points)
            ends = images[moved.searchsorted(plan.source)]
        midpoints = source.points[plan.source] + ends
        sweep = compact_blocks(midpoints @ _rotation(d, rng), size)
        plan = join([_recouple(plan.take(block), source, target) for block in sweep])
    return join([plan, *settled])


def _rotation(d: int, rng: np.random.Generator) -> np.ndarray:
    return np.linalg.qr(rng.normal(size=(d, d)))[0]


def _smooth_map(source: Cloud, target: Cloud) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each source, the intercept and slope of the optimal map near it.

    A wide fit averages out the grain of the centroids. Where it errs by more than
    that grain, the map bends or tears, and a narrower fit stands.
    """
    _, images = barycentres(solve_exact(source, target), target.points)
    d = source.points.shape[1]
    grain = KDTree(target.points).query(images, [min(4, len(target.mass))])[0][:, 0]
    tree = KDTree(source.points)
    intercept, slope, _ = _local_fits(tree, images, 4 * d)
    for k in (20 + 4 * d, 64 + 4 * d):
        wide_intercept, wide_slope, error = _local_fits(tree, images, k)
        fits = error < _MOST_ERROR * grain**2
        intercept[fits], slope[fits] = wide_intercept[fits], wide_slope[fits]
    return intercept, slope


def _local_fits(tree: KDTree, images: np.ndarray, k: int) -> tuple[np.ndarray, ...]:
    """Regress the images on each point's `k` neighbours: intercept, slope and error."""
    distance, near = tree.query(tree.data, range(1, min(k, tree.n) + 1))
    weight = np.exp(-2 * (distance / (distance[:, -1:] + 1e-100)) ** 2)[:, None]
    weight /= weight.sum(axis=2, keepdims=True)
    x, y = tree.data.take(near, 0), images.take(near, 0)
    x_mean, y_mean = weight @ x, weight @ y
    x, y = x - x_mean, y - y_mean
    xx, xy = (weight * x.mT) @ x, (weight * x.mT) @ y
    # Along a direction in which the neighbours do not vary, the slope tends to 1.
    ridge = (1e-3 * np.einsum("nii->n", xx) + 1e-100)[:, None, None] * np.eye(tree.m)
    slope = np.linalg.solve(xx + ridge, xy + ridge)
    error = (weight[:, 0] * squared_norms(y - x @ slope)).sum(axis=1)
    return (y_mean - x_mean @ slope)[:, 0], slope, error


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


def _recouple(plan: Plan, source: Cloud, target: Cloud) -> Plan:
    """Return the best plan that moves the same masses as these few pairs."""
    sources, targets, sent, received = plan.marginals()
    x, y = source.points[sources], target.points[targets]
    cost = cdist(x - x.mean(axis=0), y - y.mean(axis=0), "sqeuclidean")
    i, j, mass = network_simplex(sent, received, cost).plan
    return Plan(sources[i], targets[j], mass)
