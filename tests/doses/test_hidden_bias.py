"""The check for hidden bias takes a column for clusters only if it fixes the dose."""

import numpy as np
import pandas as pd
import pytest

from otcate import DoseCATE, average_effects
from otcate.exceptions import ConfoundingWarning


def test_a_column_of_whole_numbers_does_not_pass_for_clusters():
    rng = np.random.default_rng(0)
    day, w = rng.integers(0, 200, 3_000), rng.normal(size=3_000)
    confounder = 2.0 * (day % 7 == 3)
    dose = confounder + rng.normal(size=3_000)
    X = pd.DataFrame({"dose": dose, "day": day, "w": w})
    y = dose + confounder + w + rng.normal(size=3_000)
    cate = DoseCATE(treatment="dose", mediators=[])
    with pytest.warns(ConfoundingWarning, match="missed some confounding"):
        table = average_effects(cate, X, y, n_repeats=1, random_state=0)
    checks = table.diagnostics
    (limit,) = checks.limit[checks.check == "hidden bias"]
    assert limit < 2.5 * table.standard_error[0]  # With 200 clusters, it is 4 times.
