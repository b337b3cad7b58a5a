"""Survey questions as names stay inside the figure."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from otcate import MutatisMutandisCATE, plot

QUESTION = (
    "In the past twelve months, how often did you feel that things went your way?"
)
RNG = np.random.default_rng(0)
NAMES = [f"Q{k}. {QUESTION}" for k in range(3)]
T = np.arange(400) % 2
X = pd.DataFrame({name: 0.4 * T + RNG.normal(size=400) for name in NAMES[:2]})
X[NAMES[2]] = T


@pytest.mark.parametrize(
    "name", ["Mediation", "Balance", "Effect", "Outcome", "Transport"]
)
@pytest.mark.slow
def test_names_wrap(name):
    y = X.sum(axis=1) + RNG.normal(size=400)
    cate = MutatisMutandisCATE(treatment=NAMES[2]).fit(X, y)
    figure = getattr(plot, f"{name}Display").from_estimator(cate, X).figure_
    figure.canvas.draw()
    texts = [t for t in figure.findobj(Text) if "twelve" in t.get_text()]
    assert texts
    for box in (text.get_window_extent() for text in texts if text.get_visible()):
        assert figure.bbox.padded(1).contains(*box.min)
        assert figure.bbox.padded(1).contains(*box.max)
