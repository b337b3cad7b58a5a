"""Rows in a periodic order, as in matched sets, give the result of shuffled ones."""

import numpy as np
import pandas as pd
import pytest

from otcate import ConditionalTransport, MutatisMutandisCATE
from otcate._utils._rows import draw_by_group
from otcate.exceptions import OverlapWarning


@pytest.mark.parametrize("period", [2, 3])
def test_zeros_that_only_the_treated_have(period):
    rng, n = np.random.default_rng(0), 50_000 * (period - 1) + 2_000
    t = 1 * (np.arange(n) % period == 1)
    m = rng.lognormal(size=n) * (rng.random(n) > 0.3 * t)
    X = pd.DataFrame({"t": t, "m": m, "other": rng.normal(size=n)})
    moved = ConditionalTransport(treatment="t").fit(X).transform(X[t == 0])
    assert np.mean(moved.m == 0) == pytest.approx(0.3, abs=0.02)


def test_pairs_without_overlap_are_warned_of():
    rng, n = np.random.default_rng(0), 10_200
    t, (w, gap, y) = np.arange(n) % 2, rng.normal(size=(3, n))
    X = pd.DataFrame({"t": t, "w": w, "v": w + 0.1 * gap + 0.5 * t})
    with pytest.warns(OverlapWarning, match="overlap poorly"):
        MutatisMutandisCATE(treatment="t", mediators=[]).fit(X, y)


def test_a_draw_keeps_a_rare_group_and_the_groups_sizes():
    is_treated = np.arange(100_000) % 1_000 == 7
    rows, factor = draw_by_group(is_treated, 2_000)
    assert (len(rows), is_treated[rows].sum()) == (2_000, 100)
    assert np.bincount(is_treated[rows], factor) == pytest.approx([99_900, 100])
