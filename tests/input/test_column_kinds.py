"""Names that are not text, categories of every make, identifiers and durations."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from otcate import (
    IPWCATE,
    GAMClassifier,
    MatchingCATE,
    ModelAudit,
    MutatisMutandisCATE,
    SequentialTransport,
    bootstrap,
)
from otcate._input import as_table
from otcate.exceptions import DataWarning

rng = np.random.default_rng(0)
t, kids = np.arange(300) % 2, rng.integers(4, size=300)
X = pd.DataFrame({"m": t + rng.normal(size=300), "z": kids, "t": t})
y = t + 2 * X["m"].to_numpy() + (kids == 2) + rng.normal(size=300)
TEXT = X.assign(z=np.array(["none", "1", "2", "many"])[kids])
ESTIMATORS = {
    "default": lambda m, z, t: MutatisMutandisCATE(treatment=t, mediators=[m]),
    "graph": lambda m, z, t: MutatisMutandisCATE(
        transport=SequentialTransport({m: z}), treatment=t
    ),
    "ipw": lambda m, z, t: IPWCATE(features=m, treatment=t),
    "matching": lambda m, z, t: MatchingCATE(treatment=t, mediators=m),
}


def effects(make, data, names="mzt"):
    fitted = make(*names).fit(data, y)
    if not isinstance(fitted, ModelAudit):
        fitted = pickle.loads(pickle.dumps(fitted))
    return fitted.predict(data)


@pytest.mark.parametrize(
    "names", [[2019, 2018, 2020], [2019, "z", "t"], [("m", 1), ("z", 1), ("t", 2)]]
)
@pytest.mark.parametrize(
    "make",
    [
        *ESTIMATORS.values(),
        lambda m, z, t: MutatisMutandisCATE(Ridge(), treatment=t, mediators=m),
        lambda m, z, t: ModelAudit(lambda d: d[m] * d[z], treatment=t, mediators=m),
    ],
)
def test_names_need_not_be_text(make, names):
    data = X.set_axis(pd.Index(names), axis=1)
    assert_allclose(effects(make, data, names), effects(make, X))


@pytest.mark.parametrize("name", ["default", "ipw", "matching"])
def test_a_number_that_is_also_another_columns_name_is_a_position(name):
    with pytest.warns(DataWarning, match="2 is read as a position.* named 3"):
        found = effects(ESTIMATORS[name], X.set_axis([1, 2, 3], axis=1), [0, 1, 2])
    assert_allclose(found, effects(ESTIMATORS[name], X))


def test_an_audited_model_that_takes_no_text_gets_the_note_too():
    with pytest.raises(ValueError, match="text or categories in 'z'.*OneHotEncoder"):
        ModelAudit(Ridge().fit(X, y), treatment="t", mediators=["m"]).fit(TEXT)


def test_reordered_years_are_refused():
    data = X.set_axis([2019, 2018, 2020], axis=1)
    cate = IPWCATE(features=[0], treatment=2020).fit(data, y)
    with pytest.raises(ValueError, match="Reorder them"):
        cate.predict(data[[2018, 2019, 2020]])


def from_stata():
    file, labels = io.BytesIO(), {"z": {0: "none", 3: "many"}}
    X.astype({"z": "int8"}).to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()))


def arrow():
    return pa.table(
        {"m": X["m"], "z": pa.array(TEXT["z"].tolist()).dictionary_encode(), "t": t}
    )


CATEGORIES = {
    "stata": from_stata,
    "unordered": lambda: X.assign(z=from_stata()["z"].cat.as_unordered()),
    "arrow": arrow,
    "arrow in pandas": lambda: arrow().to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("kind", CATEGORIES)
@pytest.mark.parametrize("name", ["default", "graph", "ipw"])
def test_categories_of_any_make_equal_text(name, kind):
    found = effects(ESTIMATORS[name], CATEGORIES[kind]())
    assert_allclose(found, effects(ESTIMATORS[name], TEXT), atol=1e-4)


@pytest.mark.parametrize("kind", CATEGORIES)
def test_moved_categories_keep_their_dtype(kind):
    data = CATEGORIES[kind]()
    moved = (
        SequentialTransport(treatment="t", random_state=0)
        .fit(data)
        .counterfactual(data)
    )
    assert set(map(str, as_table(moved).column(1))) == set(TEXT["z"])
    dtype = "type" if kind == "arrow" else "dtype"
    assert getattr(moved["z"], dtype) == getattr(data["z"], dtype)


def test_a_stata_code_is_the_same_label_as_its_number():
    data = from_stata()
    cate = ESTIMATORS["default"](*"mzt").fit(data, y)
    expected = cate.predict(data)[kids == 2]
    assert_allclose(cate.predict(data[kids == 2]), expected)
    assert_allclose(cate.predict(X[kids == 2]), expected)
    text = ESTIMATORS["default"](*"mzt").fit(TEXT, y)
    assert cate.quantile_effect(0.5) == pytest.approx(text.quantile_effect(0.5), 1e-4)


def test_gaps_in_a_dictionary_stay_gaps():
    table = pa.table({"z": pa.array(["a", None, "b"]).dictionary_encode()})
    for data in (table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert as_table(data).column(0).tolist() == ["a", None, "b"]


def test_ipw_finds_the_effect_in_each_category():
    level, treated = np.arange(6_000) % 3, np.random.default_rng(1).random(6_000) < 0.5
    data = pd.DataFrame({"g": np.array(list("abc"))[level], "t": treated})
    outcome = treated * np.array([1.0, -2, 3])[level]
    cate = IPWCATE(treatment="t").fit(data, outcome)
    assert_allclose(cate.predict(data[:3]), [1, -2, 3], atol=0.05)
    result = bootstrap(cate, data, outcome, n_resamples=2, random_state=0)
    assert_allclose(result.distribution, 2 / 3, atol=0.2)
    with pytest.raises(ValueError, match="'d' and missing values in 3 rows, .*saw 'a'"):
        cate.predict(pd.DataFrame({"g": ["d", "a", None, "d"]}))


@pytest.mark.filterwarnings("ignore::otcate.exceptions.OverlapWarning")
def test_ipw_leaves_out_identifiers():
    data = X.assign(id=[f"p{i}" for i in range(300)])
    with pytest.warns(DataWarning, match="'id' differs in most rows"):
        cate = IPWCATE(treatment="t").fit(data, y)
    expected = IPWCATE(treatment="t").fit(X, y).predict(X)
    assert_allclose(cate.predict(data.assign(id="new")), expected)


def test_ipw_adjusts_for_many_levels_but_does_not_smooth_over_them():
    data = X.assign(z=(np.arange(300) % 25).astype(str))
    with pytest.warns(DataWarning, match="'z' has 25 levels"):
        cate = IPWCATE(treatment="t").fit(data, y)
    assert_allclose(cate.predict(data), effects(ESTIMATORS["ipw"], data))


DAYS = pd.to_timedelta(kids, unit="D")


@pytest.mark.parametrize(
    "outcome",
    [
        DAYS,
        DAYS.tolist(),
        pd.Categorical(DAYS),
        pl.Series(DAYS.to_numpy().astype("m8[us]")),
        pd.Timestamp("2020") + DAYS,
        (pd.Timestamp("2020") + DAYS).date,
        (pd.Timestamp("2020") + DAYS).to_period("D"),
    ],
)
def test_times_as_outcome_show_their_conversion(outcome):
    for model in [*(make(*"mzt") for make in ESTIMATORS.values()), GAMClassifier()]:
        with pytest.raises(TypeError, match=r"duration.* / np\.timedelta64\(1, 'D'\)"):
            model.fit(X, outcome)


@pytest.mark.parametrize("weight", [None, 1.5 + kids])
def test_an_error_on_text_shows_an_encoder_that_works(weight):
    def fit(model):
        cate = MutatisMutandisCATE(model, treatment="t", mediators=["m"])
        return cate.fit(TEXT, y, sample_weight=weight)

    with pytest.raises(ValueError, match="text or categories in 'z'") as caught:
        fit(LinearRegression())
    code = caught.value.__notes__[0].partition("encode them: ")[2].rstrip(".")
    tools = (make_pipeline, make_column_transformer, OneHotEncoder)
    model = eval(code, {tool.__name__: tool for tool in tools} | {"model": Ridge()})
    assert fit(model).predict(TEXT).mean() == pytest.approx(3, abs=0.5)
    with pytest.raises(ValueError, match="alpha") as caught:
        fit(model.set_params(ridge__alpha=-1))
    assert "encode" not in str(caught.value.__notes__)


def test_text_that_fails_only_in_predict_is_named_too():
    X = TEXT.assign(z=pd.Categorical((kids > 0).astype(int).astype(str)))
    cate = MutatisMutandisCATE(LinearRegression(), treatment="t", mediators=["m"])

    class Picky(LinearRegression):
        def predict(self, X):
            raise TypeError("can't multiply sequence by non-int of type 'float'")

    with pytest.raises(TypeError, match="text or categories in 'z'"):
        cate.set_params(estimator=Picky()).fit(X, y)
