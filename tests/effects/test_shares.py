"""The shares of blocks of mediators, in both splits; and labels in `bootstrap`."""

import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

from otcate import (
    GaussianTransport,
    ModelAudit,
    MutatisMutandisCATE,
    OneVsControl,
    bootstrap,
)
from otcate.exceptions import DataWarning, RefitWarning
from otcate.plot import MediationDisplay

rng = np.random.default_rng(0)
t = np.arange(600) % 2
X = pd.DataFrame(
    rng.normal(size=(600, 3)) + np.outer(t, [0.6, 0.4, -0.5]), columns=[*"abc"]
).assign(t=t)
y = X.a + (1 + t) * X.b + X.c + rng.normal(size=600)
LINEAR = MutatisMutandisCATE(
    LinearRegression(), transport=GaussianTransport(), treatment="t"
)


@pytest.mark.parametrize("direct_at", ["control", "treated"])
def test_a_block_is_one_player(direct_at):
    audit = ModelAudit(
        lambda X: (1 + X.t) * X.a * X.b * X.c, GaussianTransport(), treatment="t"
    )
    rows = X[t == 0]
    moved, slope = audit.fit(X).counterfactual(rows), 1 + (direct_at == "control")
    (p, c), (q, d) = ((x.a * x.c, x.b) for x in (rows, moved))
    shares = audit.mediator_effects(
        rows, direct_at=direct_at, blocks={"ac": ["c", "a"]}
    )
    assert_allclose(
        shares.T, slope / 2 * np.array([(q - p) * (c + d), (d - c) * (p + q)])
    )
    assert_allclose(
        shares.sum(axis=1), audit.decompose(rows, direct_at=direct_at).indirect
    )


@pytest.mark.parametrize("direct_at", ["control", "treated"])
def test_the_short_way_of_a_linear_model_gives_the_same_shares(direct_at):
    hidden = MutatisMutandisCATE(
        **LINEAR.get_params(deep=False)
        | {"estimator": make_pipeline(LinearRegression())}
    )
    options = {"direct_at": direct_at, "blocks": {"last": "c"}}
    shares = LINEAR.fit(X, y).mediator_effects(X, **options)
    assert_allclose(shares, hidden.fit(X, y).mediator_effects(X, **options))
    own = t == (direct_at == "control")
    slopes = LinearRegression().fit(X.loc[own, [*"cab"]], y[own]).coef_
    assert_allclose(
        shares.mean(axis=0), slopes * X.groupby("t").mean().diff().loc[1, [*"cab"]]
    )


def test_levels_take_blocks_too():
    rows = X.assign(t=t * (1 + np.arange(600) // 2 % 2))
    levels = OneVsControl(LINEAR).fit(rows, y)
    alone = levels.mediator_effects(rows, direct_at="treated")
    joined = levels.mediator_effects(
        rows, direct_at="treated", blocks={"ab": ["a", "b"]}
    )
    assert_allclose(joined[..., 0], alone[..., :2].sum(axis=-1))
    assert_allclose(
        joined.sum(axis=-1), levels.decompose(rows, direct_at="treated").indirect
    )


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([["a", "b"]], "must map a name"),
        ({"x": ["a", "b"], "y": "b"}, "lists 'b' twice"),
        ({"x": ["a", "t"]}, "'t', which is no mediator"),
        ({"x": []}, "at least one column"),
        ({"a": ["b", "c"]}, "like a mediator that is in no block"),
    ],
)
def test_bad_blocks_are_refused(blocks, message):
    with pytest.raises((TypeError, ValueError), match=message):
        LINEAR.fit(X, y).mediator_effects(X, blocks=blocks)


def test_the_picture_calls_them_shares():
    display = MediationDisplay.from_estimator(LINEAR.fit(X, y), X)
    assert list(display.values)[2] == "via a"
    assert display.ax_.get_yticklabels()[2].get_text() == "share of a"


def test_only_linear_models_may_move_a_dummy_by_the_gaussian_map():
    rows = X.assign(c=X.c > 0)
    LINEAR.fit(rows, y)
    other = MutatisMutandisCATE(transport=GaussianTransport(), treatment="t")
    with pytest.warns(DataWarning, match="looks categorical"):
        other.fit(rows, y)


def shares(fitted, rows):
    return fitted.mediator_effects(rows)


@pytest.mark.parametrize(
    "label",
    [
        lambda values: pd.DataFrame(values, columns=[*"abc"]),
        lambda values: pl.DataFrame(values, schema=[*"abc"]),
        lambda values: dict(zip("abc", values.T, strict=True)),
        lambda values: dict(zip("abc", values.mean(axis=0), strict=True)),
        lambda values: pd.Series(values.mean(axis=0), [*"abc"]).sort_values(
            key=lambda x: np.sin(1e4 * x)
        ),
    ],
)
def test_a_statistic_keeps_its_labels_in_any_order(label):
    options = {"n_resamples": 8, "random_state": 0}
    plain = bootstrap(LINEAR, X, y, statistic=shares, **options).to_frame()
    result = bootstrap(LINEAR, X, y, statistic=lambda *a: label(shares(*a)), **options)
    table = result.to_frame()
    assert table.axis_0.tolist() == [0, 1, 2]
    assert "axis_0" not in repr(result)
    assert_allclose(
        table.set_index("label").loc[[*"abc"], "estimate":], plain.loc[:, "estimate":]
    )


def test_a_named_index_names_the_column_and_other_labels_go_by_position():
    def by_half(fitted, rows):
        return rows.a.groupby(pd.qcut(rows.a, 2), observed=True).mean()

    def by_sign(fitted, rows):
        return pd.Series(fitted.predict(rows), rows.index).groupby(rows.a > 0).mean()

    assert bootstrap(
        LINEAR, X, y, statistic=by_sign, n_resamples=2
    ).to_frame().a.tolist() == [False, True]
    result = bootstrap(LINEAR, X, y, statistic=by_half, n_resamples=4)
    assert (np.diff(result.distribution) > 1).all()
    with pytest.warns(RefitWarning, match="matched by position"):
        bootstrap(LINEAR, X, y, statistic=lambda _, x: {x.a.sum(): 1}, n_resamples=2)
    with pytest.raises(ValueError, match="`blocks` is for statistic="):
        bootstrap(LINEAR, X, y, blocks={"x": "a"})


@pytest.mark.slow
def test_the_manuals_recipe_gives_the_published_terms(data_dir):
    page = (Path(__file__).parents[2] / "docs" / "gap.md").read_text("utf-8")
    (recipe,) = re.findall(r"```python\n(blocks = .*?)```", page, re.DOTALL)
    assert len(recipe.splitlines()) <= 5
    published = {  # In the README of R's ddecompose.
        "age": -0.00789,
        "region": -0.00440,
        "education": 0.02046,
        "years_worked_civilian": -0.07565,
        "years_worked_military": -0.01773,
        "part_time": -0.06664,
        "family_responsibility": -0.03187,
        "industry": -0.02316,
    }
    data = pd.read_csv(data_dir / "nlsy2000.csv.gz")
    given = {"data": data, "names": [*published], "y": np.log(data.wage)}
    exec(recipe, space := globals() | given | {"group": data.female == "yes"})
    table = space["result"].to_frame().set_index("mediator").loc[[*published]]
    assert_allclose(table.estimate, [*published.values()], atol=1e-5)
    assert ((table.low < table.estimate) & (table.estimate < table.high)).all()


def test_labels_are_kept_within_a_dict_across_a_list_and_beside_at():
    def table(statistic, **options):
        return bootstrap(
            LINEAR, X, y, statistic=statistic, n_resamples=2, **options
        ).to_frame()

    first, second = pd.Series({"p": 1, "q": 2}), pd.Series({"q": 4, "p": 3})
    found = table(lambda *_: {1: first, "1": second})
    assert found[["label", "label_1", "low"]].to_numpy().tolist() == [
        ["p", 1, 1],
        ["p", "1", 3],
        ["q", 1, 2],
        ["q", "1", 4],
    ]
    found = table([lambda *_: first, lambda *_: second], at=X[:2])
    assert found[["label", "low"]].to_numpy().tolist() == [
        ["p", 1],
        ["q", 2],
        ["p", 3],
        ["q", 4],
    ]
    assert table(lambda *_: pd.Series([5, 6], range(2001, 2003))).label[1] == 2002


def test_the_detailed_gap_can_be_drawn():
    options = {"direct_at": "treated", "blocks": {"ab": ["a", "b"]}}
    result = bootstrap(
        LINEAR, X, y, statistic="mediator_effects", n_resamples=4, **options
    )
    draw = partial(
        MediationDisplay.from_estimator, LINEAR.fit(X, y), X, intervals=result
    )
    assert_allclose(
        [draw(**options).values[k] for k in ("via ab", "via c")], result.estimate
    )
    with pytest.raises(ValueError, match="has direct_at='treated'. Pass that"):
        draw(blocks=options["blocks"])
    with pytest.raises(ValueError, match="shares of 'ab', which are not drawn"):
        draw(direct_at="treated")
