"""The map along a dose: its truth, its inverse, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import poisson

from otcate import DoseTransport
from otcate.exceptions import OverlapWarning

KINDS = ["normal", "skewed", "share", "flat", "floor"]


def mediators(dose, w, ranks, noise):
    return {
        "normal": 0.5 * dose + w + np.exp(dose / 10) * noise[0],
        "skewed": np.exp(0.2 * dose + 0.3 * w + 0.5 * noise[1]),
        "share": expit(0.3 * dose + w / 2 + noise[2] - 1),
        "flat": dose / 4 + ranks[0],
        "floor": np.abs(dose / 4 + noise[3]),
        "count": poisson.ppf(ranks[1], np.exp(0.2 * dose + w / 4)),
        "job": np.array(["a", "b", "c"])[np.digitize(dose / 2 + noise[4], [1, 2.5])],
    }


def people(n_rows, seed=0):
    """Return rows, and a function from any doses to the same people's mediators."""
    rng = np.random.default_rng(seed)
    w, noise, ranks = (
        rng.normal(size=n_rows),
        rng.normal(size=(5, n_rows)),
        rng.random((2, n_rows)),
    )
    dose = 6 * rng.beta(2 * np.exp(w / 4), 2)
    X = pd.DataFrame({"dose": dose, "w": w, **mediators(dose, w, ranks, noise)})
    return X, lambda new: pd.DataFrame(mediators(new, w, ranks, noise))


X, AT = people(1_500)


def fit(names, shift=0.5, rows=X):
    transport = DoseTransport(shift, treatment="dose", mediators=names)
    return transport.fit(rows[["dose", "w", *names]]), rows[["dose", "w", *names]]


@pytest.fixture(scope="module")
def mixed():
    return fit(["normal", "count", "job"])


@pytest.mark.parametrize("kind", KINDS[:4])
def test_each_row_keeps_its_rank(kind):
    rows, at = people(10_000, 1)
    transport, rows = fit([kind], rows=rows)
    moved = transport.transform(rows)
    true = at(moved.dose)[kind]
    assert np.abs(moved[kind] - true).mean() < 0.15 * np.abs(true - rows[kind]).mean()


def test_counts_and_labels_get_the_law_of_the_new_dose():
    rows, at = people(10_000, 2)
    transport, rows = fit(["count", "job"], rows=rows)
    moved, true = transport.counterfactual(rows, to=4.5), at(np.full(10_000, 4.5))
    assert (moved["count"] % 1 == 0).all()
    assert moved["count"].mean() == pytest.approx(true["count"].mean(), abs=0.08)
    shares = (x.job.value_counts(normalize=True).sort_index() for x in (moved, true))
    assert_allclose(*shares, atol=0.02)


@pytest.mark.parametrize("names", [*([kind] for kind in KINDS[:4]), KINDS[:4]], ids=str)
@pytest.mark.parametrize("shift", [0.7, -0.7])
def test_the_opposite_shift_brings_a_row_back(names, shift):
    forth, rows = fit(names, shift)
    moved = forth.transform(rows)
    has_moved = moved.dose != rows.dose
    assert 0.8 < has_moved.mean() < 1
    for back in (
        fit(names, -shift)[0].transform(moved),
        forth.inverse_transform(moved),
        forth.counterfactual(moved, to=rows.dose),
    ):
        assert_allclose(back[has_moved], rows[has_moved], rtol=1e-7, atol=1e-7)


def test_shares_keep_their_total_and_come_back():
    parts = np.exp(
        X[["normal", "w", "dose"]].to_numpy() * [0.2, 0.1, 0]
        + X[["flat", "share", "floor"]] / 3
    )
    shares = parts.div(parts.sum(axis=1), axis=0)
    transport, rows = fit(list(shares), rows=X.assign(**shares))
    moved = transport.transform(rows)
    has_moved = moved.dose != rows.dose
    assert_allclose(moved[list(shares)].sum(axis=1), 1)
    assert_allclose(transport.inverse_transform(moved)[has_moved], rows[has_moved])


def test_a_new_row_far_outside_the_doses_warns(mixed):
    transport, rows = mixed
    transport.transform(rows[:1].assign(dose=7.2))
    with pytest.warns(OverlapWarning, match="In 1 row, the dose lies far outside"):
        transport.transform(rows[:1].assign(dose=7.6))


def test_no_move_passes_a_bound():
    transport, rows = fit(["share", "floor"])
    for dose in transport.dose_range_:
        moved = transport.counterfactual(rows, to=dose)
        assert moved.share.between(0, 1).all()
        assert moved.floor.min() >= 0


def test_a_shift_of_zero_moves_nothing():
    transport, rows = fit(["normal", "floor", "count", "job"], 0)
    assert transport.transform(rows).equals(rows)


def test_a_row_stays_just_if_it_would_leave_the_range(mixed):
    transport, rows = mixed
    low, high = transport.dose_range_
    assert (low, high) == (X.dose.min(), X.dose.max())
    at = rows[:2].assign(dose=[high - 0.5, high - 0.499])
    moved = transport.transform(at)
    assert moved.dose[0] == pytest.approx(high)
    assert moved.normal[0] > at.normal[0]
    assert moved[1:].equals(at[1:])


@given(st.lists(st.integers(0, len(X) - 1), min_size=1, max_size=20, unique=True))
def test_a_row_moves_alike_in_any_batch(mixed, places):
    transport, rows = mixed
    alone, among = transport.transform(rows.iloc[places]), transport.transform(rows[:])
    pd.testing.assert_frame_equal(alone, among.iloc[places])


def test_any_dose_can_be_asked_for_but_one_unseen_warns(mixed):
    transport, rows = mixed
    assert (transport.counterfactual(rows, to=3).dose == 3).all()
    with pytest.warns(OverlapWarning, match="In 1,500 rows, `to` lies outside"):
        assert (transport.counterfactual(rows, to=7).dose == 7).all()
    for bad, message in [("low", "holds text"), (np.nan, "missing"), ([1], "shape")]:
        with pytest.raises(ValueError, match=f"`to` .*{message}"):
            transport.counterfactual(rows, to=bad)


def test_any_frame_and_a_vector_give_the_same_rows(frame, mixed):
    transport, rows = mixed
    expected, names = transport.transform(rows), ["normal", "count", "job"]
    given = frame(rows.to_dict("list"))
    moved = DoseTransport(0.5, treatment="dose", mediators=names).fit_transform(given)
    assert type(moved) is type(given)
    assert_allclose(np.array(moved["normal"], float), expected.normal)
    assert_allclose(np.array(moved["dose"], float), expected.dose)
    given = frame(rows.drop(columns="dose").to_dict("list"))
    moved = DoseTransport(0.5, mediators=names).fit_transform(given, treatment=X.dose)
    assert_allclose(np.array(moved["normal"], float), expected.normal)
    assert_array_equal(moved["job"], expected.job)


def test_weights_choose_the_people():
    weight = 1.0 * (X.index % 2)
    rows = X[["dose", "w"]].assign(m=X.normal + 50 * X.dose * (weight == 0))
    transport = DoseTransport(0.5, treatment="dose", mediators=["m"])
    moved = transport.fit(rows, sample_weight=weight).transform(rows[1::2])
    assert_allclose(moved, transport.fit_transform(rows[1::2]))


def test_the_score_tells_a_good_map_from_a_bad_one():
    rows = people(3_000, 3)[0][["dose", "w", "normal"]]
    good = fit(["normal"], 1)[0]
    bad = fit(["normal"], 1, X.assign(normal=X.normal - X.dose))[0]
    assert 10 * good.score(rows) > bad.score(rows)


@pytest.mark.parametrize(
    ("dose", "shift", "message"),
    [
        (X.job, 1, "holds text .* MutatisMutandisCATE"),
        (X.dose.round().astype("category"), 1, "categorical dtype"),
        (X.dose.where(X.index > 2), 1, "missing value; it has one in 3 rows. Drop"),
        (2, 1, "is 2 in all rows"),
        (X.dose, "1", "`shift` must be one finite number"),
        (X.dose, [1, 2], "`shift` must be one finite number"),
        (X.dose, np.inf, "`shift` must be one finite number"),
    ],
)
def test_bad_doses_and_shifts_say_what_to_do(dose, shift, message):
    with pytest.raises(ValueError, match=message):
        fit(["normal"], shift, X.assign(dose=dose))


def test_rows_without_their_dose_are_refused(mixed):
    transport, rows = mixed
    with pytest.raises(ValueError, match="The doses came from the column 'dose'"):
        transport.transform(rows.drop(columns="dose"))
