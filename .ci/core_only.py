"""Use every estimator where only the required dependencies are installed."""

from importlib.resources import files
from importlib.util import find_spec
from inspect import isabstract

import numpy as np

import otcate
from otcate.metrics import balance

for optional in ("pandas", "polars", "matplotlib", "dask"):
    assert find_spec(optional) is None, f"{optional} is installed"
assert files("otcate").joinpath("py.typed").is_file()

rng = np.random.default_rng(0)
t = np.arange(2_000) % 2
X = np.column_stack([rng.normal(size=(2_000, 2)) + 0.5 * t[:, None], t])
y = X.sum(axis=1) + rng.normal(size=2_000)

for name in sorted(set(otcate.__all__) - {"DoseTransport"}):
    if name.endswith("Transport") and not isabstract(getattr(otcate, name)):
        cate = otcate.MutatisMutandisCATE(
            transport=getattr(otcate, name)(), treatment=2
        )
        assert abs(cate.fit(X, y).predict(X).mean() - 2) < 0.3, name
for estimator, truth in [
    (otcate.MatchingCATE(treatment=2), 2),
    (otcate.ModelAudit(lambda rows: rows.sum(axis=1), treatment=2), 2),
    (otcate.IPWCATE(treatment=2), 1),
]:
    result = otcate.bootstrap(estimator, X, y, n_resamples=3, random_state=0)
    assert abs(result.estimate - truth) < 0.3, result
dose = otcate.DoseCATE(treatment=0, mediators=[1], shift=0.2)
assert abs(dose.fit(X, y).predict(X).mean() - 0.2) < 0.1
print(otcate.cross_fit(dose, X, y, n_repeats=1).dose_response())
fair = otcate.FairRegressor(otcate.GAMRegressor(), treatment=[2]).fit(X, y).predict(X)
assert abs(fair[t == 1].mean() - fair[t == 0].mean()) < 0.1
print(balance(cate, X))
print(otcate.average_effects(cate, X, y, n_repeats=1))
