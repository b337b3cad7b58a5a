"""The intervals of `average_effects` hold the truth as often as they claim."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from otcate import MutatisMutandisCATE, average_effects

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning"),
]

N_STUDIES, N_ROWS = 200, 400
TRUTH = np.array([1.8, 1.0, 0.8])  # The effect, then its direct and indirect parts.


def errors_and_hits(cluster_size, *, tell_clusters):
    """Return, for each study and part, the error in standard errors, and any hit."""
    cate, found = MutatisMutandisCATE(treatment="t", mediators=["m"]), []
    cluster = np.arange(N_ROWS) // cluster_size
    for seed in range(N_STUDIES):
        rng = np.random.default_rng(seed)
        w, luck, *shared = rng.normal(size=(4, N_ROWS))[:, cluster]
        noise = (shared + rng.normal(size=(2, N_ROWS))) / np.sqrt(2)
        t = 1 * (stats.norm.cdf(luck) < expit(0.5 * w))
        m = 0.4 * t + 0.5 * w + noise[0]
        table = average_effects(
            cate,
            pd.DataFrame({"t": t, "m": m, "w": w}),
            t + 2 * m + np.sin(w) + noise[1],
            clusters=cluster if tell_clusters else None,
            cv=3,
            n_repeats=1,
        ).to_frame()[:3]
        z = (table.estimate - TRUTH) / table.standard_error
        found.append([z, (table.low <= TRUTH) & (table.high >= TRUTH)])
    return np.swapaxes(found, 0, 1)


def is_sound(z, hits):
    """Judge each part. Chance fails a right method in about 1 run of 100."""
    least, most = stats.binom.interval(0.998, N_STUDIES, 0.95)
    squares = stats.chi2.interval(0.998, N_STUDIES)
    covers = (least <= hits.sum(axis=0)) & (hits.sum(axis=0) <= most)
    return (
        covers & (squares[0] < (z**2).sum(axis=0)) & ((z**2).sum(axis=0) < squares[1])
    )


def test_independent_rows():
    z, hits = errors_and_hits(1, tell_clusters=False)
    assert is_sound(z, hits).all()
    for factor in (0.7, 1.4):  # Standard errors that are this far off would show.
        assert not is_sound(z * factor, hits).any()


@pytest.mark.study
def test_clusters():
    assert is_sound(*errors_and_hits(4, tell_clusters=True)).all()


def test_the_negative_control_which_ignores_the_clusters():
    z, hits = errors_and_hits(4, tell_clusters=False)
    assert not is_sound(z, hits).any()
    assert (hits.mean(axis=0) < 0.88).all()
