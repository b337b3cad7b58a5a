"""Long work can show its progress, and is silent otherwise."""

import pytest
from joblib import parallel_config
from numpy.testing import assert_array_equal

from otcate import (
    MutatisMutandisCATE,
    OneVsControl,
    average_effects,
    bootstrap,
    show_progress,
)
from otcate.datasets import make_gaussian_sem


def test_stages_show_inside_the_block_only(capsys):
    sem = make_gaussian_sem(500, random_state=0)
    X, y = sem.data, sem.target
    cate = MutatisMutandisCATE(treatment="treatment", mediators=["x1", "x2"])
    with show_progress():
        shown = cate.fit(X, y).predict(X)
        bootstrap(cate, X, y, n_resamples=3, random_state=0)
    printed = capsys.readouterr().err
    for stage in ("the map", "the outcome models", "Checking", "the effects", "3/3"):
        assert stage in printed
    assert "step 0 " not in printed.rpartition("Checking")[2]
    assert_array_equal(cate.fit(X, y).predict(X), shown)
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("function", "options", "stage"),
    [
        (bootstrap, {"n_resamples": 2}, "Fitting the map"),
        (average_effects, {"n_repeats": 1}, "Tuning the models"),
    ],
)
def test_verbose_shows_the_work_before_the_refits(capsys, function, options, stage):
    sem = make_gaussian_sem(5_000, random_state=0)
    cate = MutatisMutandisCATE(treatment="treatment", mediators=["x1", "x2"])
    function(cate, sem.data, sem.target, verbose=1, **options)
    assert stage in capsys.readouterr().err


def test_levels_are_counted_when_workers_fit_them(capsys):
    sem = make_gaussian_sem(600, random_state=0)
    X = sem.data.assign(treatment=sem.data["treatment"] * (1 + sem.data.index % 2))
    cate = MutatisMutandisCATE(treatment="treatment", mediators=["x1", "x2"])
    with show_progress(), parallel_config("threading"):
        OneVsControl(cate, n_jobs=2).fit(X, sem.target)
    assert "2/2" in capsys.readouterr().err
