"""Stand-ins for equal rows give the curve that the rows themselves give."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from otcate import MutatisMutandisCATE, cross_fit
from otcate.curves._entries import Entries


@pytest.mark.slow
@settings(max_examples=6)
@given(
    seed=st.integers(0, 99),
    direct_at=st.sampled_from(["control", "treated"]),
    target=st.sampled_from(["all", "treated"]),
    n_weights=st.sampled_from([1, 2]),
    is_skewed=st.booleans(),
)
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_the_curve_is_the_same(seed, direct_at, target, n_weights, is_skewed):
    rng = np.random.default_rng(seed)
    t, (a, b) = rng.integers(2, size=100_000), rng.normal(size=(2, 100_000))
    X = pd.DataFrame({"t": t, "a": np.rint(3 * a + t), "b": b + a / 2 + t / 2})
    y, weight = (
        rng.normal(np.sin(X["a"] / 3) + X["b"] + t),
        1 + np.arange(100_000) % n_weights,
    )
    y = np.exp(y) if is_skewed else y
    cate = MutatisMutandisCATE(treatment="t")
    study = cross_fit(cate, X, y, sample_weight=weight, cv=2, n_repeats=1)
    merge, sizes = Entries.merged, []

    def counting(*arguments):
        sizes.append(len((merged := merge(*arguments)).weight))
        return merged

    curves = []
    for way in counting, lambda entries, *_: entries:
        with patch.object(Entries, "merged", way):
            curves.append(study.effect_curve("a", direct_at=direct_at, target=target))
    fast, plain = (curve.to_frame() for curve in curves)
    assert max(sizes) < 70_000
    np.testing.assert_allclose(fast["estimate"], plain["estimate"], atol=1e-9)
    np.testing.assert_allclose(fast["standard_error"], plain["standard_error"], 0.01)
    for end in "low", "band_high":  # Only the degrees of freedom differ.
        assert ((fast[end] - plain[end]).abs() < 0.05 * plain["standard_error"]).all()
