"""What an imputed or a pooled study says of itself, and what it refuses early."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

from otcate import DoseCATE, MutatisMutandisCATE, cross_fit, pool
from otcate._imputation._impute import Imputer
from otcate._input import read_rows

N = 300
t = np.arange(N) % 2
w, noise, error = np.random.default_rng(0).normal(size=(3, N))
X = pd.DataFrame({"t": t, "m": t + noise, "w": w})
y = X.m + w + error
CATE = MutatisMutandisCATE(treatment="t", mediators=["m"])
FIT = {"missing": "impute", "n_imputations": 2, "cv": 2}


def test_a_column_called_y_is_counted_apart_from_the_outcome():
    gaps = X.assign(w=X.w.mask(X.index < 40)).rename(columns={"w": "y"})
    study = cross_fit(CATE, gaps, y.mask(X.index >= N - 10), **FIT)
    assert "Imputed 2 times: 40 in y and 10 in the outcome." in repr(study)

    guesses = np.random.default_rng(1).normal(size=(2, N))
    filled = [gaps.assign(y=gaps.y.fillna(pd.Series(own))) for own in guesses]
    pooled = pool(cross_fit(CATE, one, y, cv=2, n_repeats=1) for one in filled)
    assert "Imputed 2 times: 40 in y." in repr(pooled)


def test_a_sensitivity_has_the_missing_information_of_its_averages():
    found = cross_fit(CATE, X.assign(m=X.m.mask(X.index < 60)), y, **FIT).sensitivity()
    shares = found.averages.to_frame().set_index("statistic").missing_information
    table = found.to_frame()
    assert table.missing_information.tolist() == [shares["effect"]]
    assert table.indirect_missing_information.tolist() == [shares["indirect"]]

    complete = cross_fit(CATE, X, y, cv=2, n_repeats=1).sensitivity()
    assert "missing_information" not in complete.to_frame()


@pytest.mark.parametrize(
    "bad",
    [
        {"cv": 1},
        {"cv": 2.5},
        {"cv": "five"},
        {"n_repeats": 0},
        {"cv": KFold(), "n_repeats": 2},
    ],
)
def test_bad_folds_are_refused_before_the_imputing(bad, monkeypatch):
    monkeypatch.setattr(Imputer, "draw", lambda *_: pytest.fail("It has imputed."))
    with pytest.raises(ValueError, match="cv|n_repeats"):
        cross_fit(CATE, X, y.mask(X.index < 30), **FIT | bad)


def test_that_check_does_not_use_up_the_splits_of_a_generator():
    splits = KFold(2).split(X)
    study = cross_fit(CATE, X, y.mask(X.index < 30), **FIT | {"cv": splits})
    assert study.folds.tolist() == [[0] * (N // 2) + [1] * (N // 2)]


@pytest.mark.parametrize(
    ("n_skipped", "others_lack", "n_reported"),
    [(10, 0.1, 10), (9, 0.1, 0), (12, 0.4, 12), (12, 0.5, 0)],
)
def test_a_question_that_some_were_not_asked(n_skipped, others_lack, n_reported):
    rng, rows, t = np.random.default_rng(0), np.arange(800) // 2, np.arange(800) % 2
    is_skipped = rows < n_skipped
    lacks = (is_skipped | (rows >= 400 * (1 - others_lack))) & (t == 1)
    X = pd.DataFrame({"t": t, "smokes": np.where(is_skipped, "no", "yes")})
    X["a day"] = np.where(lacks, np.nan, rng.normal(size=800))
    cate = MutatisMutandisCATE(treatment="t", mediators=[])
    imputer = Imputer.of(cate, read_rows(X, rng.normal(size=800), None, None), rng)
    (check,) = (check for check in imputer.checks if check.check == "never known")
    assert (check.value, check.passed) == (n_reported, not n_reported)
    if n_reported:
        assert (
            f"{n_skipped} rows of the treated group (1) in which smokes is 'no'"
            in check.finding
        )


def test_a_question_that_was_not_asked_at_a_heap_of_the_dose():
    rng = np.random.default_rng(0)
    dose = rng.normal(size=300).clip(0)
    X = pd.DataFrame({"dose": dose, "m": np.where(dose, rng.normal(size=300), np.nan)})
    rows = read_rows(X, rng.normal(size=300), None, None)
    checks = Imputer.of(DoseCATE(treatment="dose", mediators=["m"]), rows, rng).checks
    (check,) = (check for check in checks if not check.passed)
    assert check.value == np.sum(dose == 0)
    assert "dose is 0" in check.finding
