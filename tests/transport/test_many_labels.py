"""A mediator of many labels, as text or as codes, against a simulator's truth."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax

from otcate import ConditionalTransport, MutatisMutandisCATE, average_effects
from otcate.exceptions import DataWarning
from otcate.inference import bootstrap

CATE = MutatisMutandisCATE(treatment="t", mediators=["job"])


def occupations(n_labels, n_rows):
    """Older people are treated more often, and have the better paid jobs anyway."""
    rng = np.random.default_rng(0)
    pay, (age, noise) = rng.normal(size=n_labels), rng.normal(size=(2, n_rows))
    t = 1 * (rng.random(n_rows) < expit(age))
    chances = [softmax(np.outer(0.4 * s + 0.5 * age, pay), axis=1) for s in (0, 1)]
    reached = np.where(t[:, None], chances[1], chances[0]).cumsum(axis=1)
    job = (reached[:, :-1] < rng.random((n_rows, 1))).sum(axis=1)
    X = pd.DataFrame({"t": t, "age": age, "job": pd.Categorical(job)})
    y = 0.5 * t + pay[job] + age + 0.3 * noise
    return X, y, np.mean((chances[1] - chances[0]) @ pay)


X, Y, _ = occupations(40, 1_500)
CODES = X["job"].astype(int)


def test_hundreds_of_labels_with_a_confounder():
    X, y, truth = occupations(200, 6_000)
    parts = CATE.fit(X, y).decompose(X)
    table = average_effects(CATE, X, y, n_repeats=1)
    # Without the confounder, the indirect part would be about twice as large.
    assert_allclose([parts.indirect.mean(), table.estimate[2]], truth, atol=0.07)
    assert_allclose([parts.direct.mean(), table.estimate[1]], 0.5, atol=0.04)
    assert "shrunk law of labels" in CATE.diagnostics_.check


def test_codes_give_the_result_of_text():
    text = X.assign(job="job " + CODES.astype(str))
    expected = CATE.fit(text, Y).predict(text)
    dictionary = pd.arrays.ArrowExtensionArray(pa.array(CODES).dictionary_encode())
    for codes in (X["job"], dictionary):
        coded = X.assign(job=codes)
        assert_allclose(CATE.fit(coded, Y).predict(coded), expected, atol=0.01)


def test_without_parents_the_moved_controls_have_the_treated_labels():
    fitted = ConditionalTransport(treatment="t").fit(two := X[["t", "job"]])
    controls = pd.concat([two[two.t == 0]] * 50)
    found = fitted.transform(controls)["job"].value_counts(normalize=True)
    expected = two["job"][two.t == 1].value_counts(normalize=True)
    assert (found - expected).abs().max() < 0.004


@pytest.mark.slow
def test_refits_vary_as_the_robust_error_says():
    result = bootstrap(CATE, X, Y, n_resamples=10, random_state=0)
    error = average_effects(CATE, X, Y, n_repeats=1).standard_error[0]
    assert 0.5 < result.standard_error / error < 1.6


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        (CODES, "read as a quantity, but y jumps"),
        (pd.Categorical(CODES + 0.5), "categorical dtype, but is read as a quantity"),
    ],
)
def test_codes_are_not_read_as_a_quantity_without_a_word(codes, message):
    with pytest.warns(DataWarning, match=message):
        CATE.fit(X.assign(job=codes), Y)
