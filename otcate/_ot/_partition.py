"""Cutting a cloud of points into compact cells."""

import numpy as np

from otcate._ot._plans import Cloud


def quantize(cloud: Cloud, n_cells: int) -> tuple[Cloud, np.ndarray]:
    """Return at most `n_cells` centroids that stand for a cloud, and each point's.

    The cells with the largest sum of squares are cut at their mean, again and
    again, so that the tails get cells of their own.
    """
    n = len(cloud.mass)
    if n <= n_cells:
        return cloud, np.arange(n)
    columns = np.ascontiguousarray(cloud.points.T)
    moments = columns * cloud.mass
    squares = columns * moments
    cell, n_before = np.zeros(n, np.intp), 0
    while True:
        mass = np.bincount(cell, cloud.mass)
        means = np.array([np.bincount(cell, column) for column in moments]) / mass
        if len(mass) in (n_cells, n_before):
            return Cloud(np.ascontiguousarray(means.T), mass), cell
        n_before = len(mass)
        spread = np.array([np.bincount(cell, c) for c in squares]) - mass * means**2
        axis = spread.argmax(axis=0)
        n_cuts = min(n_cells - n_before, max(32, n_before * 3 // 5))
        widest = np.argsort(-spread.max(axis=0), kind="stable")[:n_cuts]
        cut = np.full(n_before, np.inf)
        cut[widest] = means[axis[widest], widest]
        along_axis = columns.take((n * axis)[cell] + np.arange(n))
        cell = 2 * cell + (along_axis > cut[cell])
        cell = (np.cumsum(np.bincount(cell) > 0) - 1)[cell]  # Skip the empty halves.


def sort_within(points: np.ndarray, cell: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Return the order of the points by cell, and then along each cell's axis."""
    key = points.take(np.arange(0, points.size, points.shape[1]) + axis[cell])
    key -= key.min()
    # Scaled to under 1, the key orders each cell and mixes no two.
    return np.argsort(cell + key * (0.5 / (key.max() or 1)))


def halve(points: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Cut each run of points at its median, across its widest axis.

    Returns the points' new order, where the new runs start, and each old run's axis.
    """
    sizes = np.diff(starts, append=len(points))
    cell = np.repeat(np.arange(len(starts)), sizes)
    sums, squares = (np.add.reduceat(p, starts) for p in (points, points**2))
    axis = (squares - sums**2 / sizes[:, None]).argmax(axis=1)
    halves = np.column_stack([starts, starts + sizes // 2]).ravel()
    halves = halves[np.diff(halves, append=len(points)) > 0]
    return sort_within(points, cell, axis), halves, axis


def compact_blocks(points: np.ndarray, size: int) -> list[np.ndarray]:
    """Return the positions of the points in compact blocks of at most `size`."""
    order, starts = np.arange(len(points)), np.zeros(1, np.intp)
    while len(points) > size * len(starts):
        within, starts, _ = halve(points.take(order, 0), starts)
        order = order[within]
    return np.split(order, starts[1:])
