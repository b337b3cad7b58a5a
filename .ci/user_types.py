"""A user's program, for mypy alone. An `ignore` that is not needed fails the check."""

import numpy as np

import otcate

X, y = np.zeros((9, 3)), np.zeros(9)
cate = otcate.MutatisMutandisCATE(
    otcate.GAMRegressor(), transport=otcate.GaussianTransport("std"), treatment=0
)
cate.set_params(mediators=[1]).set_fit_request(sample_weight=True).fit(X, y).predict(X)
otcate.QuantileTransport().set_output(transform="pandas").get_feature_names_out()
otcate.GAMClassifier().fit(X, y).score(X, y)
otcate.cross_fit(otcate.OneVsControl(cate), X, y).average_effects(by="age").to_frame()
otcate.FairClassifier(otcate.GAMClassifier(), treatment=[0, 1]).fit(X, y).score(X, y)

cate.no_such_method(1)  # type: ignore[attr-defined]
cate.fit(X, y).decompse(X)  # type: ignore[attr-defined]
otcate.OneVsControl(cate).predct(X)  # type: ignore[attr-defined]
otcate.ModelAudit(len).flip(X)  # type: ignore[attr-defined]
otcate.IPWCATE().decompose(X)  # type: ignore[attr-defined]
otcate.MatchingCATE().decompose(X)  # type: ignore[attr-defined]
otcate.ConditionalTransport().tranform(X)  # type: ignore[attr-defined]
otcate.FairRegressor(cate).predict_proba(X)  # type: ignore[attr-defined]
otcate.GAMRegressor().predict_proba(X)  # type: ignore[attr-defined]
otcate.GAMClassifier().predict_prob(X)  # type: ignore[attr-defined]
otcate.KernelRegressor().fitt(X, y)  # type: ignore[attr-defined]
otcate.cross_fit(cate, X, y).average_effect()  # type: ignore[attr-defined]
