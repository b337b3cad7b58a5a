"""The pictures of a study's curves and heterogeneity show the results' numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from otcate import MutatisMutandisCATE, OneVsControl, cross_fit
from otcate.plot import EffectDisplay, HeterogeneityDisplay, LevelsDisplay

N, NAME = 600, "$m_{$"
rng = np.random.default_rng(0)
t, (e, noise) = np.arange(N) % 2, rng.normal(size=(2, N))
X = pd.DataFrame({"t": t, NAME: t / 2 + e, "site": rng.choice(["$a^$", "b"], N)})
y, FIT = t + X[NAME] + noise, {"cv": 2, "n_repeats": 1}


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def study():
    return cross_fit(MutatisMutandisCATE(treatment="t", mediators=[NAME]), X, y, **FIT)


def test_the_curves_are_drawn_in_order_with_their_limits(study):
    curve = study.effect_curve(NAME, at=np.linspace(1, -1, 12))
    ax = plt.subplots()[1]
    display = EffectDisplay.from_result(curve, ax=ax)
    assert display.ax_ is ax
    for name, lines in curve.to_frame()[::-1].groupby("statistic"):
        assert_allclose(display.artists_[name].get_xydata(), lines[[NAME, "estimate"]])
        heights = display.artists_[f"{name}_interval"].get_paths()[0].vertices[:, 1]
        assert (heights.min(), heights.max()) == (lines.low.min(), lines.high.max())
    band = display.artists_["effect_band"].get_ydata()
    assert_allclose(band[:12], curve.band_low[:12][::-1])
    assert ax.get_xlabel() == f"{NAME} without treatment"
    controls = display.artists_["densities"].patches[0].get_data()
    assert_allclose(
        controls.values, np.histogram(X[NAME][t == 0], controls.edges)[0] / 300
    )
    display.figure_.canvas.draw()  # It would fail if it typeset the name.


def test_labels_get_points_and_each_part_may_get_a_panel(study):
    curve = study.effect_curve("site", at=["b", "$a^$"])
    display = EffectDisplay.from_result(curve, separate=True)
    assert len(display.ax_) == 3
    assert [text.get_text() for text in display.ax_[2].get_xticklabels()] == [
        "b",
        "$a^$",
    ]
    band = np.array(display.artists_["indirect_band"].get_segments())[..., 1]
    assert_allclose(band.T, [curve.band_low[4:], curve.band_high[4:]])
    assert display.artists_["direct"].get_linestyle() == "None"


def test_the_groups_of_a_ranking_are_drawn(study):
    result = study.heterogeneity(n_groups=2)
    display = HeterogeneityDisplay.from_result(result)
    assert_allclose(display.artists_["effect"].get_ydata(), result.estimate[2:])
    bars = np.array(display.artists_["effect_interval"].get_segments())[..., 1]
    assert_allclose(bars.T, [result.low[2:], result.high[2:]])
    assert f"p = {result.flat_p_value:.2g}" in display.note_.get_text()
    with pytest.raises(TypeError, match=r"effect_curve\(along\) returns; got Hetero"):
        EffectDisplay.from_result(result)
    with pytest.raises(ValueError, match="one outcome"):
        HeterogeneityDisplay.from_result(result, pos_label=1)


@pytest.mark.slow
def test_levels_and_classes_are_chosen_by_their_labels():
    cate = OneVsControl(MutatisMutandisCATE(treatment="t", control=0, mediators=[]))
    rows = pd.DataFrame({"t": np.arange(N) % 3, "e": e})
    study = cross_fit(cate, rows, rng.choice(list("abc"), N), **FIT)
    for kind, result, key in [
        (EffectDisplay, study.effect_curve("e"), "effect"),
        (HeterogeneityDisplay, study.heterogeneity(), "estimate"),
    ]:
        with pytest.raises(ValueError, match="pos_label='a'"):
            kind.from_result(result)
        both = kind.from_result(result, pos_label="b")
        assert isinstance(both, LevelsDisplay)
        own = (result.level == 2) & (result.outcome_class == "b")
        expected = result.estimate[own & (result.statistic == "effect")]
        assert_allclose(both.displays_[2].values[key], expected)
