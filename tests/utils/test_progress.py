"""Long work can show its progress, and is silent otherwise."""

from numpy.testing import assert_array_equal

from otcate import MutatisMutandisCATE, bootstrap, show_progress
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
