"""Knowing rows again by their values, whatever container or batch they come in."""

import zlib
from collections.abc import Iterator, Sequence
from decimal import Decimal
from itertools import count
from math import isqrt
from numbers import Real

import numpy as np

from otcate._input._table import Table
from otcate._utils._messages import Code, plain
from otcate._utils._rows import FOR_A_TRIAL, draw

Scales = dict[int, tuple[float, float]]
"""The centre and the spread of some columns, by position."""


def checksum(table: Table, groups: np.ndarray) -> int:
    """Return a number that changes with any cell or group, and with their order."""
    # Stored fits hold this number, so the way to compute it can never change.
    total = zlib.crc32(groups.astype("<i4").tobytes())
    for j in range(table.n_columns):
        total = zlib.crc32(_rounded(_numbers(table, j)).tobytes(), total)
    return total


def find_scales(table: Table, positions: Sequence[int], weight: np.ndarray) -> Scales:
    """Return the centre and the spread of each of these columns."""
    rows = np.flatnonzero(weight)
    rows = rows[draw(rows, FOR_A_TRIAL)]
    table, scales = table.take(rows), {}
    for j in positions:
        x = _numbers(table, j)
        is_known = np.isfinite(x)
        x, share = x[is_known], weight[rows][is_known]
        centre = share @ x / (share.sum() or 1)
        spread = share @ np.abs(x - centre) / (share.sum() or 1)
        scales[j] = centre, spread if spread and np.ptp(x) else 1.0
    return scales


class RowDraws:
    """Uniform draws that depend only on a seed and on each row's own values.

    They do not depend on the columns' order, or on their units. Of identical rows,
    the first gets that draw. The others spread evenly from there, so that together
    they go each way in the right share.
    """

    def __init__(self, table: Table, scales: Scales, seed: int) -> None:
        # The `key` gives a row's draw; the `exact` one tells which rows are identical.
        exact = key = np.full(table.n_rows, seed, np.uint64)
        for j, (centre, spread) in scales.items():
            x = _numbers(table, j)
            exact = _mix(exact ^ _bits(x))
            # An earlier step's last digits may vary with the batch, and must not count.
            # Near 0 they would be all the digits there are, so move away from it.
            key = key + _mix(_bits(_rounded((x - centre) / spread + np.pi)))
        self._key, self._n_earlier = key, _count_earlier(exact)

    def at(self, rows: slice) -> Iterator[np.ndarray]:
        """Yield one draw for each of these rows, again and again."""
        key, n_earlier = self._key[rows], self._n_earlier[rows]
        primes = (n for n in count(2) if all(n % k for k in range(2, isqrt(n) + 1)))
        for prime in primes:  # The multiples of their roots are even, and unrelated.
            key = _mix(key)
            yield (key / 2**64 + n_earlier * np.sqrt(prime)) % 1


def _numbers(table: Table, position: int) -> np.ndarray:
    """Return a float for each cell. Equal values get the same one, in any dtype."""
    if table.is_numeric(position):
        x = table.column(position)
    elif table.kinds(position) <= {str, type(None)}:
        labels, codes = table.factorize(position)
        x = np.array([_number(label) for label in labels])[codes]
    else:
        x = np.array([_number(value) for value in table.column(position)])
    return np.where(np.isnan(x), np.nan, x + 0.0).astype(float, copy=False)


def _number(value: object) -> float:
    if isinstance(value, Real | Decimal | Code):
        return float(plain(value))
    return np.nan if value is None else zlib.crc32(ascii(str(value)).encode())


def _rounded(x: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return x.astype("<f4")


def _bits(x: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(x), np.nan, x).astype(np.float64).view(np.uint64)


def _mix(x: np.ndarray) -> np.ndarray:
    """Scramble 64-bit numbers, as one step of the generator SplitMix64 does."""
    x = x + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return x ^ (x >> np.uint64(31))


def _count_earlier(keys: np.ndarray) -> np.ndarray:
    """Return how often each key has come before."""
    order, places = keys.argsort(kind="stable"), np.arange(len(keys))
    is_first = np.append(True, np.diff(keys[order]) != 0)
    earlier = np.empty_like(places)
    earlier[order] = places - np.maximum.accumulate(places * is_first)
    return earlier
