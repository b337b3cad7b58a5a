"""Means under a Gaussian kernel of unit bandwidth, without an n-by-n matrix."""

from itertools import product

import numpy as np
from scipy import ndimage
from scipy.interpolate import BSpline
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from otcate._smoothing._cells import Cells
from otcate._utils._progress import advance
from otcate._utils._rows import blocks

_BLOCK = 2**16  # pairs of a query and a row that are held at once
_NEGLIGIBLE = 1e-8  # the most that the rows left out weigh, against those kept
_TOLERANCE = 1e-5  # the largest relative error in the kernel weights on a lattice
_CLOSE = 2.0  # a lattice serves queries within this distance of a row
_STEP = 0.25  # the distance between the nodes of a lattice
_CUTOFF = 8.0  # on a lattice, rows further than this from the queries are left out
_MAX_NODES = 2**21
_COST_OF_A_NODE = 40  # in pairs; a query or a row on a lattice costs as much


def kernel_mean(rows: Cells, queries: np.ndarray) -> np.ndarray:
    """The Nadaraya-Watson mean at each query, all in units of the bandwidth.

    In one or two columns the queries are split into boxes, each with the rows in its
    reach, until a box is cheap to sum directly or on a lattice.
    """
    queries = queries.clip(-1e150, 1e150)  # squared distances must stay finite
    points = rows.centres
    if points.shape[1] > 2 or len(queries) * len(points) <= 16 * _BLOCK:
        return direct_mean(rows, queries)

    tree = KDTree(points, leafsize=64, balanced_tree=False, compact_nodes=False)
    distance, nearest = tree.query(queries)
    share = np.log(rows.weight[nearest]) - np.log(rows.weight.sum())
    reach = np.sqrt(distance**2 - 2 * (share + np.log(_NEGLIGIBLE))) * (1 + 1e-12)
    is_close = distance <= _CLOSE

    mean = np.empty(len(queries))
    boxes = [(np.flatnonzero(part), rows, True) for part in (is_close, ~is_close)]
    while boxes:
        advance()
        members, near, try_lattice = boxes.pop()
        if not len(members):
            continue
        at = queries[members]
        low, high = np.array([(x.min(), x.max()) for x in at.T]).T
        near = _within(near, low, high, reach[members].max())
        side = high - low
        if not side.any():
            mean[members] = direct_mean(near, at[:1])
            continue
        if len(at) * len(near.weight) <= _BLOCK or (len(at) <= 16 and side.max() < 8):
            mean[members] = direct_mean(near, at)
            continue
        if try_lattice and _lattice_pays(side, len(at), len(near.weight)):
            offset = points[nearest[members]] - at
            are_close = is_close[members[0]]  # No box has queries of both kinds.
            shift = np.zeros(len(side)) if are_close else offset.mean(axis=0)
            if are_close or np.abs(offset - shift).max() <= _CLOSE:
                mean[members] = _lattice_mean(*_tilt(near, at, shift))
                boxes.append((members[np.isnan(mean[members])], near, False))
                continue
        widest = side.argmax()
        lower = at[:, widest] - low[widest] < side[widest] / 2
        boxes += [(members[half], near, try_lattice) for half in (lower, ~lower)]
    return mean


def direct_mean(rows: Cells, queries: np.ndarray) -> np.ndarray:
    """The plain formula, a block of queries at a time."""
    mean = np.empty(len(queries))
    log_weight = np.log(rows.weight)
    for block in blocks(len(queries), max(1, _BLOCK // len(log_weight))):
        kernel = cdist(queries[block], rows.centres, "sqeuclidean")
        kernel *= -0.5
        kernel += log_weight
        kernel -= kernel.max(axis=1, keepdims=True)
        np.exp(np.maximum(kernel, -200, out=kernel), out=kernel)
        mean[block] = kernel @ rows.outcome / kernel.sum(axis=1)
    return mean


def _within(rows: Cells, low: np.ndarray, high: np.ndarray, reach: float) -> Cells:
    """The rows within `reach` of the box from `low` to `high`."""
    gaps = zip(rows.centres.T, low, high, strict=True)
    kept = np.flatnonzero(sum((x - x.clip(a, b)) ** 2 for x, a, b in gaps) <= reach**2)
    return Cells(*(values.take(kept, axis=0) for values in rows))


def _lattice_pays(side: np.ndarray, n_queries: int, n_rows: int) -> bool:
    """Whether a lattice fits and beats direct sums, counting the cost in pairs."""
    padded = side + 2 * _CUTOFF
    nodes = np.prod(padded / _STEP)
    pairs = n_queries * n_rows * np.prod(2 * _CUTOFF / padded)
    cost = _COST_OF_A_NODE * (nodes + n_queries + n_rows)
    return nodes <= _MAX_NODES and cost < pairs


def _tilt(
    rows: Cells, queries: np.ndarray, shift: np.ndarray
) -> tuple[Cells, np.ndarray]:
    """Move the queries up to the rows, reweighting these so that no mean changes."""
    log_weight = np.log(rows.weight) - (rows.centres - rows.centres[0]) @ shift
    return rows._replace(weight=np.exp(log_weight - log_weight.max())), queries + shift


def _lattice_mean(rows: Cells, queries: np.ndarray) -> np.ndarray:
    """Spread the rows on a lattice, blur it, and read it off by quintic splines.

    The mean is NaN where its error might exceed the tolerance.
    """
    low, high = queries.min(axis=0) - _CUTOFF, queries.max(axis=0) + _CUTOFF
    left_out = rows.weight.sum() * np.exp(-(_CUTOFF**2) / 2)
    rows = _within(rows, low, high, 0.0)
    shape = ((high - low) / _STEP).astype(int) + 7
    fraction, corner = np.modf((rows.centres - low).T / _STEP)
    base = np.ravel_multi_index(tuple(corner.astype(np.intp)), shape)
    basis = BSpline(np.arange(-5.0, 7), np.eye(6), 5)
    splines = [basis(t).T.copy() for t in fraction]

    # The weights travel in the real part, the weighted outcomes in the imaginary.
    load = rows.weight * (1 + 1j * rows.outcome)
    lattice = np.zeros(shape, complex)
    for node in product(range(6), repeat=len(shape)):
        share = np.prod([s[k] for s, k in zip(splines, node, strict=True)], axis=0)
        from_node = lattice.ravel()[np.ravel_multi_index(node, shape) :]
        np.add.at(from_node, base, load * share)

    lags = np.arange(-_CUTOFF - 2, _CUTOFF + 2 + _STEP, _STEP)
    # Spreading and reading off each blur by one spline, which the filter undoes.
    stencil = np.exp(-(lags**2) / 2)
    stencil = ndimage.spline_filter1d(ndimage.spline_filter1d(stencil, 5), 5)
    position = (queries - low).T / _STEP + 2

    def blur(values: np.ndarray, stencil: np.ndarray, order: int) -> np.ndarray:
        for axis in range(values.ndim):
            values = ndimage.correlate1d(values, stencil, axis, mode="constant")
        return ndimage.map_coordinates(values, position, order=order, prefilter=False)

    total = blur(lattice.real, stencil, 5)
    # The splines miss the kernel at distance d by less than 1e-6 exp(-d^2 / 4).
    error = 1e-6 * blur(lattice.real, np.exp(-(lags**2) / 4), 1) + left_out
    total[error >= _TOLERANCE * total] = np.nan
    return blur(lattice.imag, stencil, 5) / total
