"""Between the values of a rounded column, a curve would have saw teeth."""

import numpy as np
import pandas as pd
import pytest

from otcate import MutatisMutandisCATE
from otcate.plot import EffectDisplay


@pytest.mark.parametrize("n_values", [21, 25])
def test_a_column_of_few_values_is_drawn_at_just_those(n_values):
    rng = np.random.default_rng(0)
    t, m = np.arange(2_000) // 1_000, np.arange(2_000) % n_values / 8
    X, y = pd.DataFrame({"t": t, "m": m}), t + m + rng.normal(size=2_000)
    cate = MutatisMutandisCATE(treatment="t").fit(X, y)
    ax = np.ravel(EffectDisplay.from_estimator(cate, X).ax_)[0]
    longest = max((line.get_xdata() for line in ax.lines), key=len)
    np.testing.assert_allclose(longest, np.unique(m))
