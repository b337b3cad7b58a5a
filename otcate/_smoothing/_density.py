"""Where a group's rows lie, in time linear in their number."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter

from otcate._input import Group
from otcate._utils._rows import FOR_A_SHAPE, draw
from otcate._utils._weights import effective_size, moments

_FEW_ROWS = 20
_MOST_LEVELS = 30  # `net_of` passes over a factor with more.
_STEPS_PER_RADIUS, _MOST_STEPS = 10, 2_000  # Of the grid on which rows are counted.
_BINS = 400  # Of the histogram that a density smooths.

THIN = f"a group has fewer than {_FEW_ROWS} rows within half a standard deviation."


def _deviation(group: Group) -> np.ndarray:
    return np.sqrt(moments(group.mediators, group.weight)[1])


def is_thin(group: Group, points: np.ndarray, is_labelled: bool) -> np.ndarray:
    """Flag the points that have few rows of `group` near them, or at their level."""
    radius = np.array([0.25]) if is_labelled else _deviation(group) / 2
    radius = np.where(radius > 0, radius, 1e-9 * (1 + np.abs(group.mean)))
    points = points.clip(group.range[0] - 2 * radius, group.range[1] + 2 * radius)
    low, span = points.min(axis=0) - radius, np.ptp(points, axis=0) + 2 * radius
    step = np.maximum(radius / _STEPS_PER_RADIUS, span / _MOST_STEPS)
    shape = (span / step).astype(int) + 2

    cells = np.floor((group.mediators - low) / step + 0.5)
    inside = ((cells >= 0) & (cells < shape)).all(axis=1)
    flat = np.ravel_multi_index(tuple(cells[inside].astype(int).T), shape)
    counts = np.bincount(flat, group.weight[inside], shape.prod()).reshape(shape)
    window = 2 * np.rint(radius / step).astype(int) + 1
    near = uniform_filter(counts * 1.0, window, mode="constant") * window.prod()
    near *= group.size / group.weight.sum()
    nodes = np.rint((points - low) / step).astype(int)
    return near[tuple(nodes.T)] < _FEW_ROWS - 1e-6


def densities(
    groups: list[Group], low: float, high: float
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return points that span `low` to `high`, and each group's density there."""
    span = (high - low) or 1.0
    # One bandwidth for all, by Silverman's rule, keeps the curves comparable. Its
    # floor irons out the heaping of rounded values in large samples.
    rule = max(_deviation(g)[0] * effective_size(g.weight) ** -0.2 for g in groups)
    bandwidth = float(np.clip(0.9 * rule, span / 60, span / 10))
    ends = low - 6 * bandwidth, high + 6 * bandwidth
    step = (ends[1] - ends[0]) / _BINS
    centres = ends[0] + step * (np.arange(_BINS) + 0.5)
    kept = (centres > low - 2 * bandwidth) & (centres < high + 2 * bandwidth)
    curves = []
    for group in groups:
        share = group.weight / group.weight.sum()
        mass, edges = np.histogram(group.mediators[:, 0], _BINS, ends, weights=share)
        # Reflection at a group's extremes puts no mass where it can have no rows.
        first, last = np.searchsorted(edges[1:], np.ravel(group.range), "right")
        own, curve = slice(first, last + 1), np.zeros(_BINS)
        curve[own] = gaussian_filter1d(mass[own] / step, bandwidth / step)
        curves.append(curve[kept])
    return centres[kept], curves


def net_of(
    group: Group,
    points: np.ndarray,
    held: np.ndarray,
    at: np.ndarray,
    n_levels: list[int],
) -> tuple[Group, np.ndarray]:
    """Take the linear trend in some `held` columns out of a group's rows and of points.

    `at` holds those columns at the points; one with `n_levels` holds codes.
    """

    def expand(columns: np.ndarray) -> np.ndarray:
        parts = [np.ones(len(columns))]
        for x, n, seen in zip(columns.T, n_levels, held.T, strict=True):
            if not n:
                known = seen[np.isfinite(seen)]
                centre = np.median(known) if len(known) else 0
                parts.append(np.nan_to_num(x - centre, posinf=0, neginf=0))
            elif n <= _MOST_LEVELS:
                parts.append(x[:, None] == np.arange(n))
        return np.column_stack(parts)

    some = draw(held, FOR_A_SHAPE)
    root, rows = np.sqrt(group.weight[some, None]), expand(held)
    if len(rows) < _FEW_ROWS * rows.shape[1]:
        return group, points
    slopes = np.linalg.lstsq(root * rows[some], root * group.mediators[some])[0]
    net = Group(group.rows, group.mediators - rows @ slopes, group.weight)
    return net, points - expand(at) @ slopes
