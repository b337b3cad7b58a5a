"""The kinds of outcome, and of outcome model, that people bring."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import (
    AdaBoostRegressor,
    HistGradientBoostingRegressor,
    VotingRegressor,
)
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    FunctionTransformer,
    OneHotEncoder,
    StandardScaler,
    TargetEncoder,
)
from sklearn.svm import LinearSVC

from otcate import GaussianTransport, MutatisMutandisCATE, bootstrap
from otcate.datasets import make_gaussian_sem
from otcate.exceptions import DataWarning, OverlapWarning

SEM = make_gaussian_sem(500, random_state=1)
X, y = SEM.data, SEM.target
TREATED = X["treatment"] == 1
routing = pytest.mark.parametrize("routing", [False, True])


def cate(model=None, **params):
    params = {"treatment": "treatment", "mediators": ["x1", "x2"], **params}
    return MutatisMutandisCATE(model, **params)


@pytest.mark.slow
@pytest.mark.parametrize("model", [LogisticRegression(), LinearRegression(), None])
def test_any_binary_coding_gives_effects_on_the_positive_class(model):
    high = y > 3.5
    expected = cate(model).fit(X, high.astype(int)).predict(X)
    assert expected.mean() > 0.3
    words = high.map({True: "yes", False: "no"})
    for coded in (high, words, words.astype("category"), high.astype("boolean")):
        assert_allclose(cate(model).fit(X, coded).predict(X), expected)
    assert_allclose(
        cate(model, pos_label="no").fit(X, words).predict(X), -expected, atol=1e-9
    )


def test_labels_with_no_evident_positive_class_warn():
    labels = np.where(y > 3.5, "case", "control")
    with pytest.warns(DataWarning, match="probability of 'control'.*pos_label"):
        cate(LogisticRegression()).fit(X, labels)
    with pytest.raises(ValueError, match="Choose one of 'case' and 'control'"):
        cate(LogisticRegression(), pos_label="Case").fit(X, labels)


def test_a_classifier_without_probabilities():
    with pytest.raises(TypeError, match="CalibratedClassifierCV"):
        cate(make_pipeline(StandardScaler(), LinearSVC())).fit(X, y > 3)


@pytest.mark.parametrize("model", [LogisticRegression(), None])
def test_a_class_missing_from_one_group_is_aligned_by_label(model):
    labels = np.random.default_rng(0).choice(["a", "b", "c"], len(X))
    labels[TREATED & (labels == "a")] = "c"
    with pytest.warns(DataWarning, match="never 'a' in the treated group"):
        fitted = cate(model).fit(X, labels)
    assert fitted.classes_.tolist() == ["a", "b", "c"]
    assert_array_equal(fitted.predict_outcome(X[TREATED])[:, 0], 0)
    shares = pd.crosstab(TREATED, labels, normalize="index").to_numpy()
    assert_allclose(fitted.predict(X).mean(axis=0), shares[1] - shares[0], atol=0.03)
    assert_allclose(fitted.predict(X).sum(axis=1), 0, atol=1e-9)
    with pytest.raises(ValueError, match="one number per row"):
        cate(LinearRegression()).fit(X, labels)


@pytest.mark.parametrize("model", [LogisticRegression(), None])
def test_one_class_in_a_group_and_separable_classes(model):
    with pytest.warns(DataWarning, match="never False in the treated group"):
        fitted = cate(model).fit(X, (y > 2) | TREATED)
    assert_array_equal(fitted.predict_outcome(X[TREATED]), 1)
    with pytest.warns(DataWarning, match="separa"):
        fitted = cate(model).fit(X, X["xc"] > 0)
    assert np.abs(fitted.predict(X)).max() <= 1


@pytest.mark.slow
def test_an_inner_pipeline_gets_names_and_dtypes(frame):
    region = np.random.default_rng(0).choice(["north", "south"], len(X)).tolist()
    data = frame({"region": region, **X.to_dict("list")})

    def check(rows):
        assert type(rows) is type(data)
        assert list(rows.columns) == ["region", "x1", "x2", "xc"]
        assert rows["region"].dtype == data["region"].dtype
        return rows

    columns = make_column_transformer(
        (OneHotEncoder(drop="first"), ["region"]),
        (StandardScaler(), ["x1", "x2", "xc"]),
    )
    model = make_pipeline(FunctionTransformer(check), columns, LinearRegression())
    numeric = X.assign(south=np.equal(region, "south"))
    expected = cate(LinearRegression()).fit(numeric, y).predict(numeric)
    assert_allclose(cate(model).fit(data, y).predict(data), expected)


@pytest.mark.slow
def test_gaps_in_an_exogenous_column_reach_a_model_that_accepts_them(frame):
    data = frame({**X.to_dict("list"), "xc": [None, *X["xc"][1:]]})
    model = HistGradientBoostingRegressor(max_iter=30)
    assert cate(model).fit(data, y).predict(data).mean() == pytest.approx(3, abs=0.4)
    with pytest.warns(DataWarning, match=r"missing in 'xc' \(1 row\)"):
        default = cate().fit(data, y)
    assert default.predict(data).mean() == pytest.approx(3, abs=0.4)


@pytest.mark.slow
@routing
@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), Ridge(50)),
        make_pipeline(SimpleImputer(), make_pipeline(StandardScaler(), Ridge(50))),
        make_pipeline(make_column_transformer((StandardScaler(), [0, 1])), Ridge(50)),
        GridSearchCV(
            make_pipeline(StandardScaler(), Ridge()),
            {"ridge__alpha": [50]},
            scoring="r2",
        ),
        GridSearchCV(Ridge(), {"alpha": [50]}),
        TransformedTargetRegressor(Ridge(50)),
    ],
)
@pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")
def test_integer_weights_repeat_rows_inside_composites(model, routing):
    data = X.assign(xc=X["xc"].mask(X["xc"] > 1)) if "Imputer" in repr(model) else X
    counts = np.where(y > 3, 4, np.arange(len(X)) % 2)
    rows = np.repeat(np.arange(len(X)), counts)
    with config_context(enable_metadata_routing=routing):
        before = get_config()
        estimator = cate(model, transport=GaussianTransport())
        weighted = clone(estimator).fit(data, y, sample_weight=counts)
        repeated = clone(estimator).fit(data.iloc[rows], y.iloc[rows])
        assert get_config() == before
        assert_allclose(weighted.predict(data), repeated.predict(data))


@routing
@pytest.mark.filterwarnings("ignore:The models have missed")
def test_fractional_weights_reach_every_step_that_takes_them(routing):
    weight = np.random.default_rng(0).uniform(0.5, 2, len(X))
    model = make_pipeline(StandardScaler(), AdaBoostRegressor(n_estimators=3))
    with config_context(enable_metadata_routing=routing):
        fitted = cate(model, random_state=0).fit(X, y, sample_weight=weight)
    expected = np.average(X[TREATED].iloc[:, :3], 0, weight[TREATED])
    assert_allclose(fitted.treated_estimator_[0].mean_, expected)


@pytest.mark.slow
@routing
@pytest.mark.parametrize(
    "model",
    [
        KNeighborsRegressor(),
        make_pipeline(StandardScaler(), KNeighborsRegressor()),
        GridSearchCV(make_pipeline(StandardScaler(), KNeighborsRegressor()), {}),
        VotingRegressor([("a", Ridge()), ("b", KNeighborsRegressor())]),
    ],
)
def test_a_model_that_takes_no_weights_is_named(model, routing):
    with (
        config_context(enable_metadata_routing=routing),
        pytest.raises(TypeError, match="KNeighborsRegressor .* sample.weight"),
    ):
        cate(model).fit(X, y, sample_weight=1 + np.arange(len(X)) % 2)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [2, 2.5])
def test_weights_do_not_undo_a_target_encoders_folds(weight):
    pytest.importorskip("sklearn", minversion="1.9")  # For a splitter as `cv`.
    data = X.assign(zip=np.random.default_rng(0).integers(60, size=len(X)).astype(str))
    encode = make_column_transformer(
        (TargetEncoder(cv=KFold(5)), ["zip"]), remainder="passthrough"
    )
    plain, weighted = (
        cate(make_pipeline(encode, LinearRegression()), random_state=0)
        for _ in range(2)
    )
    with pytest.warns(OverlapWarning, match="'zip'"):
        expected = plain.fit(data, y).predict(data)
    with pytest.warns(OverlapWarning, match="'zip'"):
        weighted.fit(data, y, sample_weight=np.full(len(X), weight))
    assert_allclose(weighted.predict(data), expected, atol=0.01)


@pytest.mark.parametrize("values", [(0, 100), (1, 2), (-1, 1)])
def test_two_numbers_read_as_classes_warn(values):
    with pytest.warns(DataWarning, match=f"probability of {values[1]}.*regressor"):
        cate().fit(X, np.where(y > 3.5, *values))


def test_numbers_as_text_in_y():
    with pytest.raises(ValueError, match="different numbers as text"):
        cate().fit(X, y.round(1).astype(str))


def test_a_default_estimator_has_no_parameters_to_set():
    with pytest.raises(ValueError, match="Give `estimator` to the constructor"):
        cate().set_params(estimator__lam=1)


def test_more_neighbours_than_rows():
    with pytest.raises(ValueError, match=f"n_neighbors=400.* {(~TREATED).sum()} rows"):
        cate(KNeighborsRegressor(400)).fit(X, y)


def test_predictions_that_are_not_finite_are_refused():
    model = TransformedTargetRegressor(
        func=np.sqrt,
        inverse_func=lambda v: np.where(v > 3, np.inf, v),
        check_inverse=False,
    )
    with pytest.raises(ValueError, match="predicted NaN or infinity for"):
        cate(model).fit(X, y**2).predict(X)


class TestRawPygam:
    data = pd.DataFrame({"x1": X["x1"], "level": np.arange(500) % 3, "t": TREATED})

    def cate(self, gam):
        return MutatisMutandisCATE(gam, treatment="t", mediators=["x1"])

    def gam(self, **params):
        from pygam import LinearGAM, f, s

        return LinearGAM(s(0, n_splines=6) + f(1), **params)

    def expected(self, gam, target=y):
        rows = self.data[TREATED].iloc[:, :2].to_numpy()
        return gam.fit(rows, target[TREATED]).predict_mu(rows)

    @pytest.mark.parametrize(
        "wrap", [lambda gam: gam, lambda gam: make_pipeline(FunctionTransformer(), gam)]
    )
    def test_terms_survive_clone_and_pickle(self, wrap):
        gam = self.gam()
        fitted = pickle.loads(
            pickle.dumps(clone(self.cate(wrap(gam))).fit(self.data, y))
        )
        assert not hasattr(gam, "coef_")
        assert_allclose(
            fitted.predict_outcome(self.data[TREATED]), self.expected(self.gam())
        )

    def test_search_and_bootstrap(self):
        grid = {"estimator__lam": [1e-3, 1e4]}
        search = GridSearchCV(self.cate(self.gam(lam=7)), grid, cv=2).fit(self.data, y)
        assert len(set(search.cv_results_["mean_test_score"])) == 2
        best = search.best_estimator_
        expected = self.expected(self.gam(lam=search.best_params_["estimator__lam"]))
        assert_allclose(best.predict_outcome(self.data[TREATED]), expected)
        assert len(best.treated_estimator_.terms) == 3
        result = bootstrap(search, self.data, y, n_resamples=5, random_state=0)
        assert result.estimate == pytest.approx(best.predict(self.data).mean())
        assert 0 < result.standard_error < 0.5

    def test_a_search_inside(self):
        search = GridSearchCV(self.gam(), {"lam": [1e4]}, cv=2)
        fitted = self.cate(search).fit(self.data, y)
        expected = self.expected(self.gam(lam=1e4))
        assert_allclose(fitted.predict_outcome(self.data[TREATED]), expected)

    def test_logistic_with_automatic_terms_takes_parameters(self):
        from pygam import LogisticGAM

        fitted = self.cate(LogisticGAM()).set_params(
            estimator__lam=50, estimator__n_splines=5
        )
        fitted.fit(self.data, np.where(y > 3.5, "yes", "no"))
        expected = self.expected(LogisticGAM(lam=50, n_splines=5), y > 3.5)
        assert_allclose(fitted.predict_outcome(self.data[TREATED]), expected)
        with pytest.raises(ValueError, match="Invalid parameter 'lambda'"):
            fitted.set_params(estimator__lambda=1)

    def test_a_fitted_model_warns_of_its_knots(self):
        gam = self.gam().fit(self.data.iloc[:, :2], y)
        with pytest.warns(DataWarning, match="keeps the knots"):
            self.cate(gam).fit(self.data, y)

    def test_a_model_that_lost_its_terms_is_refused(self):
        with pytest.raises(ValueError, match="has no terms"):
            self.cate(clone(self.gam())).fit(self.data, y)
