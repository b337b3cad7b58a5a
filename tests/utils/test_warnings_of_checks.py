"""The sentences that join several failed checks."""

import numpy as np
import pytest

from otcate._checks._table import Check, report
from otcate.effects._transported import _warn_of_extrapolation
from otcate.exceptions import DataWarning, OverlapWarning


def test_each_further_column_is_named_once():
    checks = [
        Check("gaps", column, 9 - k, 0, f"{column}{k}.", "Mend it.")
        for k, column in enumerate("aabcbcd")
    ]
    with pytest.warns(DataWarning) as caught:
        report(checks)
    said = "a0. a1. b2. The same holds for 'c' and 'd'. Mend it."
    assert [str(one.message) for one in caught] == [said]


@pytest.mark.parametrize(("share", "words"), [(0.004, "not"), (0.06, "so in only 6%")])
def test_an_effect_that_extrapolates_a_little_is_not_called_safe(share, words):
    with pytest.warns(OverlapWarning, match=f"`effect`, does {words}"):
        _warn_of_extrapolation(np.array([[0.5], [share]]), 0.1, ["m"], "treated")
