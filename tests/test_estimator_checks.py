"""scikit-learn's own checks, on every estimator that has groups or doses.

The checks pass no treatment, so each runs on a subclass that does nothing but supply
groups derived from the rows' values. The outcome models have their checks in
`tests/models`.
"""

import zlib
from dataclasses import dataclass

import numpy as np
import pytest
import sklearn
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.utils import estimator_checks

import otcate
from otcate import GAMRegressor, KernelRegressor

pytestmark = pytest.mark.filterwarnings("ignore::otcate.exceptions.OtcateWarning")


def groups(X, n_bits=1):
    """Hash each row, so that its group follows it through shuffles and subsets."""
    if sparse.issparse(X):
        return np.arange(X.shape[0]) % 2  # It is refused.
    try:
        rows = np.asarray(X).real.astype(np.float32).round(3)
    except (TypeError, ValueError):
        return np.arange(np.shape(X)[0] if np.ndim(X) else 1) % 2  # Bad input.
    hashes = np.array([zlib.crc32(row.tobytes()) for row in np.atleast_1d(rows)], int)
    return (hashes >> 7) % 2**n_bits


class Fits:
    def fit(self, X, y=None, sample_weight=None):
        return super().fit(X, y, treatment=groups(X), sample_weight=sample_weight)


class Scores:
    def score(self, X, y=None):
        return super().score(X, y, treatment=groups(X))


class Transforms(Fits, Scores):
    def transform(self, X):
        return super().transform(X, treatment=groups(X))

    def inverse_transform(self, X):
        return super().inverse_transform(X, treatment=groups(X))


class Predicts(Fits):
    def predict(self, X):
        return super().predict(X, treatment=groups(X))


class Quantile(Transforms, otcate.QuantileTransport): ...


class Gaussian(Transforms, otcate.GaussianTransport): ...


class Coupling(Transforms, otcate.OTCouplingTransport): ...


class Greedy(Transforms, otcate.GreedyMatchingTransport): ...


class Sequential(Transforms, otcate.SequentialTransport): ...


class Conditional(Transforms, otcate.ConditionalTransport): ...


class MutatisMutandis(Predicts, Scores, otcate.MutatisMutandisCATE): ...


class Audit(Predicts, otcate.ModelAudit): ...


class Matching(Predicts, otcate.MatchingCATE): ...


class IPW(Predicts, otcate.IPWCATE): ...


class FairNumbers(Predicts, Scores, otcate.FairRegressor): ...


class FairClasses(Predicts, Scores, otcate.FairClassifier):
    def predict_proba(self, X):
        return super().predict_proba(X, treatment=groups(X))


def doses(X):
    return groups(X, n_bits=5)


class TakesDoses:
    def fit(self, X, y=None, sample_weight=None):
        return super().fit(X, y, treatment=doses(X), sample_weight=sample_weight)

    def score(self, X, y=None):
        return super().score(X, y, treatment=doses(X))


class Dosing(TakesDoses, otcate.DoseTransport):
    def transform(self, X):
        return super().transform(X, treatment=doses(X))

    def inverse_transform(self, X):
        return super().inverse_transform(X, treatment=doses(X))


class Dose(TakesDoses, otcate.DoseCATE):
    def predict(self, X):
        return super().predict(X, treatment=doses(X))


@dataclass
class RowSums:
    """A function to audit, whose repr is the same in every process."""

    def __call__(self, X):
        return np.asarray(X).sum(axis=1)


TRANSPORTS = [
    Quantile(),
    Quantile("step"),
    Gaussian(),
    Coupling(),
    Greedy(),
    Sequential(),
    Sequential(lam=1.0),
    Conditional(),
    Dosing(),
]
ONE_OF_EACH = [*{type(transport): transport for transport in TRANSPORTS}.values()]
EFFECTS = [
    MutatisMutandis(),
    MutatisMutandis(GAMRegressor(5, lam=1.0), transport=otcate.QuantileTransport()),
    MutatisMutandis(Ridge(), transport=otcate.GaussianTransport()),
    Audit(RowSums(), otcate.GaussianTransport()),
    Dose(),
    Matching(),
    Matching(smoother=KernelRegressor(1.0)),
    IPW(),
    IPW(LogisticRegression(tol=1e-12), KernelRegressor(1.0)),
]
REPAIRS = [
    FairNumbers(Ridge(), otcate.GaussianTransport()),
    FairNumbers(Ridge()),
    FairClasses(LogisticRegression(tol=1e-12), otcate.GaussianTransport()),
]


def expected_failures(estimator):
    failures = {}
    tuned = {
        Sequential: "lam",
        MutatisMutandis: "estimator",
        IPW: "smoother",
        Matching: "smoother",
    }.get(type(estimator))
    is_dose = isinstance(estimator, TakesDoses)
    if is_dose or (tuned and getattr(estimator, tuned) in ("auto", None)):
        failures["check_sample_weight_equivalence_on_dense_data"] = (
            "data-chosen smoothing reads weights as survey weights, not as counts"
        )
    if isinstance(estimator, IPW) and estimator.propensity is None:
        checks = ["check_estimators_dtypes", "check_estimators_nan_inf"]
        if sklearn.__version__.startswith("1.6."):
            checks.append("check_n_features_in_after_fitting")
        for check in checks:
            failures[check] = (
                "the check's few rows are separable, so an unpenalised propensity is "
                "0 or 1, which is refused"
            )
    return failures


@estimator_checks.parametrize_with_checks(
    TRANSPORTS + EFFECTS + REPAIRS, expected_failed_checks=expected_failures
)
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", TRANSPORTS + EFFECTS + REPAIRS, ids=repr)
def test_column_names(estimator):
    estimator_checks.check_dataframe_column_names_consistency("otcate", estimator)


@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
@pytest.mark.parametrize("transport", ONE_OF_EACH, ids=repr)
@pytest.mark.parametrize(
    "check",
    [
        "check_get_feature_names_out_error",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
        "check_global_set_output_transform_polars",
    ],
)
def test_feature_names_and_set_output(transport, check):
    getattr(estimator_checks, check)("otcate", transport)
