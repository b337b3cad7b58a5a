"""One fit that answers many questions. Each question lives in a folder of its own."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from otcate._checks._table import report
from otcate._imputation._impute import read_imputed
from otcate._imputation._pool import pool_fitters
from otcate._input import read_rows
from otcate._study._dose import fitter_of
from otcate._study._fitter import CrossFitter
from otcate._study._heading import describe_adjustment, describe_rows
from otcate._utils._levels import distinct
from otcate._utils._messages import count_rows, listing, quoted
from otcate._utils._progress import takes_verbose
from otcate._utils._report import NamedColumns, Report
from otcate._utils._types import Label, Seed
from otcate.averages._analysis import Analysis, Question
from otcate.averages._average_effects import tabulate
from otcate.averages._paths import Paths
from otcate.averages._result import AverageEffects
from otcate.averages._row_scores import row_scores
from otcate.curves._dose_response import dose_response
from otcate.curves._effect_curve import effect_curve
from otcate.curves._result import DoseResponse, EffectCurve
from otcate.distributions._distribution_effects import distribution_effects
from otcate.distributions._result import DistributionEffects
from otcate.heterogeneity._heterogeneity import assess_heterogeneity
from otcate.heterogeneity._result import Heterogeneity
from otcate.sensitivity._confounding import Benchmarks, assess
from otcate.sensitivity._result import ConfoundingSensitivity


class CrossFit(Report):
    """A cross-fitted study, which `cross_fit` returns. It prints what was fitted.

    It holds the rows, the folds and the held-out predictions. A question that needs
    more regressions fits them on the same folds, once. No answer depends on what was
    asked before.

    Attributes
    ----------
    folds : ndarray of shape (n_repeats, n_rows)
        Each row's fold in each repeat; -1 for a row of weight 0. For a count of people,
        it is that of one of them.
    levels, classes : list or None
        The labels along the further axes of `scores`; None where it has no such axis.
    diagnostics : Diagnostics
        The checks of the data and the models, of which `cross_fit` warned if they
        failed. Each answer has these too, with the checks of the overlap that it needs.
    """

    def __init__(self, fitter: CrossFitter) -> None:
        self._fitter, study = fitter, fitter.study
        self.diagnostics = report((), told=fitter.checks)
        shape = len(study.folds), study.origin.table.n_rows
        self.folds = np.full(shape, -1, np.int32)
        self.folds[:, study.origin.rows] = study.folds
        labels, outcome = study.sample.roles.labels, study.outcome
        self.levels = list(labels[1:]) if study.names_levels else None
        self.classes = None if outcome.is_single else list(outcome.classes)

    def average_effects(
        self,
        *,
        target: str = "all",
        by: Label | ArrayLike = None,
        scale: str = "difference",
        direct_at: str = "control",
        paths: Paths = None,
        mediator_at: Mapping[Label, Label] | None = None,
        confidence_level: float = 0.95,
    ) -> AverageEffects:
        """Return the average effect and its direct and indirect parts, with intervals.

        Parameters
        ----------
        target : {"all", "treated", "control", "overlap"}, default="all"
            The rows to average over. With "overlap", each counts by the product of its
            chances to be in the two groups, so no row needs a large weight.
        by : str, int or array-like of shape (n_rows,), optional
            An exogenous column, or a vector that the treatment does not change. The
            table has results for each of its levels, or for each quartile if it is a
            number with over 10 values.
        scale : {"difference", "ratio", "odds_ratio"}, default="difference"
            How two mean outcomes are compared. For ratios, ``effect = direct *
            indirect``. `proportion_mediated` is always one of differences.
        direct_at : {"control", "treated"}, default="control"
            The group whose mediators are held in the direct part.
        paths : list, optional
            All mediators in causal order, such as ``["a", ["b", "c"]]``; an inner list
            is one block. Each block gets a line `path`: all that passes through it, and
            through no earlier one. The paths add up to `indirect`; ratios multiply.
        mediator_at : dict, optional
            One mediator and a value that all groups have, such as ``{"m": 0}``. It adds
            `controlled_direct`, the effect if all had that value, and
            `proportion_eliminated`. With several mediators it needs `paths`. With one,
            differences also get VanderWeele's four-way split.
        confidence_level : float, default=0.95

        Returns
        -------
        AverageEffects
        """
        question = Question(target, scale, direct_at, confidence_level)
        return tabulate(Analysis(self._fitter, question, by, paths, mediator_at))

    def sensitivity(
        self,
        *,
        benchmarks: Benchmarks = None,
        target: str = "all",
        by: Label | ArrayLike = None,
        scale: str = "difference",
        direct_at: str = "control",
        confidence_level: float = 0.95,
    ) -> ConfoundingSensitivity:
        """Say how strong a hidden cause must be to overturn the average effects.

        A confounder of the treatment and the outcome would bias `effect` (Chernozhukov
        and others, 2022). A confounder of a mediator and the outcome would bias
        `indirect` (Imai, Keele and Yamamoto, 2010).

        Parameters
        ----------
        benchmarks : list of str or int, or dict, optional
            Exogenous columns whose strength to measure, for comparison. An inner list
            is measured as one, which suits the dummies of a factor; a dict names such
            lists. Each takes another fit, the first time that it is asked for.
        target, by, scale, direct_at, confidence_level : as for `average_effects`

        Returns
        -------
        ConfoundingSensitivity
        """
        question = Question(target, scale, direct_at, confidence_level)
        return assess(Analysis(self._fitter, question, by), benchmarks)

    def effect_curve(
        self,
        along: Label,
        *,
        at: ArrayLike | None = None,
        target: str = "all",
        direct_at: str = "control",
        confidence_level: float = 0.95,
    ) -> EffectCurve:
        """Return the effect and its parts along one column, with intervals and a band.

        Each point is the effect among those with that value, averaged over all other
        columns. The curve's mean over the rows is the estimate of `average_effects`.

        Parameters
        ----------
        along : str or int
            An exogenous column or a mediator. For a mediator, the axis is its value
            without treatment, and people are taken to keep their rank in it, given the
            confounders; so it needs an order. The `transport` plays no part.
        at : array-like of shape (n_points,), optional
            The values to report. By default they span the range where both groups have
            rows; a categorical column gets one point for each such level.
        target, direct_at, confidence_level : as for `average_effects`

        Returns
        -------
        EffectCurve

        Examples
        --------
        >>> from otcate import MutatisMutandisCATE, cross_fit
        >>> from otcate.datasets import make_births
        >>> births = make_births(20_000, random_state=0)
        >>> cate = MutatisMutandisCATE(treatment="smoker")
        >>> X = births.data[["birth_weight", "smoker"]]
        >>> study = cross_fit(cate, X, births.target, n_repeats=1)
        >>> curve = study.effect_curve("birth_weight", at=[2500, 3500])
        >>> curve.to_frame()[["birth_weight", "statistic"]].head(3)
           birth_weight statistic
        0        2500.0    effect
        1        3500.0    effect
        2        2500.0    direct
        """
        question = Question(target, "difference", direct_at, confidence_level)
        return effect_curve(self._fitter, along, at, question)

    def dose_response(
        self, *, at: ArrayLike | None = None, confidence_level: float = 0.95
    ) -> DoseResponse:
        """Return the mean outcome if everyone had each dose, with intervals and a band.

        It is for a `DoseCATE`, whose `shift` plays no part. The mediators respond to
        the dose, so this is the whole effect (Kennedy and others, 2017).

        Parameters
        ----------
        at : array-like of shape (n_points,), optional
            The doses to report. By default they span those that are seen for nearly
            all kinds of people.
        confidence_level : float, default=0.95

        Returns
        -------
        DoseResponse

        Examples
        --------
        >>> import numpy as np
        >>> from otcate import DoseCATE, cross_fit
        >>> age, luck, noise = np.random.default_rng(0).normal(size=(3, 5_000))
        >>> X = np.column_stack([age + 2 * luck, age])
        >>> cate = DoseCATE(treatment=0, mediators=[])
        >>> study = cross_fit(cate, X, X[:, 0] ** 2 + age + noise, n_repeats=1)
        >>> study.dose_response(at=[1, 2]).estimate.round().tolist()
        [1.0, 4.0]
        """
        return dose_response(self._fitter, at, confidence_level)

    def heterogeneity(
        self, *, n_groups: int = 4, confidence_level: float = 0.95
    ) -> Heterogeneity:
        """Say whether the effect differs with the exogenous columns, and for whom.

        The rows are ranked by the effect that a default model predicts from those
        columns, without having seen them. The scores then judge that ranking.

        Parameters
        ----------
        n_groups : int, default=4
            The number of equally large groups into which the ranking is cut.
        confidence_level : float, default=0.95

        Returns
        -------
        Heterogeneity
        """
        return assess_heterogeneity(self._fitter, n_groups, confidence_level)

    def distribution_effects(
        self,
        *,
        quantiles: ArrayLike | None = None,
        at: ArrayLike | None = None,
        target: str = "all",
        direct_at: str = "control",
        confidence_level: float = 0.95,
    ) -> DistributionEffects:
        """Return the effects on quantiles, or on the chance to lie at or below values.

        They compare the distribution if all were treated with that if none were. So
        the effect on the median is not the effect on any one person.

        Parameters
        ----------
        quantiles : float or array-like of shape (n_points,), optional
            Ranks between 0 and 1; by default 0.05, 0.1, ..., 0.95.
        at : float or array-like of shape (n_points,), optional
            Values of the outcome, in place of `quantiles`. For `censored` times this
            gives the curves of risk, by default at 20 times up to the horizon.
        target, direct_at, confidence_level : as for `average_effects`

        Returns
        -------
        DistributionEffects

        Examples
        --------
        >>> from otcate import MutatisMutandisCATE, cross_fit
        >>> from otcate.datasets import make_gaussian_sem
        >>> sem = make_gaussian_sem(5_000, random_state=0)
        >>> cate = MutatisMutandisCATE(treatment="treatment", mediators=["x1", "x2"])
        >>> study = cross_fit(cate, sem.data, sem.target, n_repeats=1)
        >>> study.distribution_effects(quantiles=0.5).estimate[:3].round().tolist()
        [3.0, 1.0, 2.0]
        """
        question = Question(target, "difference", direct_at, confidence_level)
        return distribution_effects(self._fitter, quantiles, at, question)

    def scores(
        self, statistic: str = "effect", *, direct_at: str = "control"
    ) -> np.ndarray:
        """Return one number per row of `X`, whose weighted mean is the estimate.

        That is the difference over all rows. A score is far too noisy to be its row's
        effect. But within any subgroup of the confounders its mean is the effect there,
        so scores can be regressed on confounders; not on mediators or the treatment.

        Parameters
        ----------
        statistic : str, default="effect"
            Or "direct", "indirect", "outcome_control" or "outcome_treated".
        direct_at : {"control", "treated"}, default="control"
            The group whose mediators are held in the direct part.

        Returns
        -------
        ndarray of shape (n_rows,)
            As in `predict`, with an axis for the `levels` of `OneVsControl`, and one
            for more than two `classes`. Those attributes give the order, which may
            not be a table's. A row of weight 0 gets the estimate itself.
        """
        return row_scores(self._fitter, statistic, direct_at)

    def _title(self) -> str:
        study = self._fitter.study
        n_repeats, n_folds = len(study.folds), len(distinct(study.folds[0]))
        drawn = "once" if n_repeats == 1 else f"{n_repeats} times"
        kind = "weighted study" if study.sample.is_weighted else "study"
        lines = [f"A {kind}, cross-fitted on {n_folds} folds, drawn {drawn}."]
        lines += describe_rows(study)
        if n_dropped := int((self.folds[0] < 0).sum()):
            lines.append(f"Left out: {count_rows(n_dropped)} of weight 0.")
        if self.classes:
            lines.append(f"Outcome: the probabilities of {quoted(self.classes)}.")
        if names := listing(study.sample.roles.mediator_names):
            lines.append(f"Mediators: {names}.")
        return "\n".join([*lines, *describe_adjustment(study)])

    def _columns(self) -> NamedColumns:
        lines = np.array(self._fitter.nuisances[0].models).T
        return list(zip(["regression", "given", "model"], lines, strict=True))


@takes_verbose
def cross_fit(
    estimator: BaseEstimator,
    X: ArrayLike,
    y: ArrayLike,
    *,
    treatment: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    weight_type: str = "survey",
    missing: str | None = None,
    n_imputations: int = 20,
    cv: Any = 5,
    n_repeats: int | str = "auto",
    n_jobs: int | None = None,
    random_state: Seed = 0,
    verbose: int = 0,
) -> CrossFit:
    """Fit a study once, to ask it for average effects, curves, sensitivity and more.

    The estimates are cross-fitted and multiply robust: they stay consistent if the
    outcome models or the propensity models are correct. They use no transport map.

    Parameters
    ----------
    estimator : MutatisMutandisCATE, OneVsControl or DoseCATE
        It may be in a Pipeline or a search. It gives the roles, the outcome models and,
        if it has one, the `propensity`; the other models are default GAMs. It is
        cloned, so it need not be fitted.
        With ``mediators=[]`` or ``transport="passthrough"``, every column is a
        confounder, and there is no split.
    X : array-like or data frame of shape (n_rows, n_columns)
    y : array-like of shape (n_rows,)
        Numbers, classes or `censored` times. With more than two classes, each has its
        results.
    treatment : array-like of shape (n_rows,), optional
        Each row's group or dose, if the estimator names no treatment column.
    sample_weight : array-like of shape (n_rows,), optional
        Survey weights, unless `weight_type` says otherwise.
    clusters : array-like of shape (n_rows,), optional
        Rows with the same label may depend on each other. They share a fold, and the
        standard errors and the default models take the clusters into account. If a
        confounder names the clusters (fixed effects), only the errors do.
    strata : array-like of shape (n_rows,), optional
        A survey's strata. The `clusters` lie within them, so unit 1 of two strata is
        two units. To study a part of a survey, give the other rows a weight of 0.
    weight_type : {"survey", "frequency"}, default="survey"
        With "frequency", a row stands for as many people as its weight.
    missing : {None, "impute"}, default=None
        "impute" fills in the mediators, the confounders and the outcome several times,
        and pools the results. It assumes that values are missing at random.
    n_imputations : int, default=20
        How many data sets that makes. They take the place of the repeats.
    cv : int, splitter or list of (train, test), default=5
        The folds. A splitter must test each row once. Positions are those in `X`.
    n_repeats : int or "auto", default="auto"
        How often the folds are drawn; each row gets its median prediction. "auto" is 7
        up to 5,000 rows, 3 up to 50,000, and 1 beyond.
    n_jobs : int, optional
        The number of joblib workers, for later questions too. No result depends on it.
    random_state : int, Generator or RandomState, default=0
        Seeds the folds, and every part of `estimator` that has no seed.
    verbose : int, default=0
        If positive, show the progress.

    Returns
    -------
    CrossFit
        It has its own copy of the data, which a pickle of it holds too.

    See Also
    --------
    average_effects, confounding_sensitivity : The fit and one question, in one call.
    pool : One study from those of data sets that another tool has imputed.
    bootstrap : Intervals at single rows, and for each mediator's share.

    Examples
    --------
    >>> from otcate import MutatisMutandisCATE, cross_fit
    >>> from otcate.datasets import make_gaussian_sem
    >>> sem = make_gaussian_sem(10_000, random_state=0)
    >>> cate = MutatisMutandisCATE(treatment="treatment", mediators=["x1", "x2"])
    >>> study = cross_fit(cate, sem.data, sem.target, n_repeats=1)
    >>> study.average_effects(target="treated").estimate[:3].round().tolist()
    [3.0, 1.0, 2.0]
    >>> print(study.scores().mean().round(1))
    3.0
    """
    given = read_rows(X, y, treatment, sample_weight, clusters, strata, weight_type)
    rows = given.copy()  # Later questions must not see the caller's later changes.
    study = read_imputed(
        estimator, rows, missing, n_imputations, cv, n_repeats, n_jobs, random_state
    )
    return CrossFit(fitter_of(study))


def pool(studies: Iterable[CrossFit]) -> CrossFit:
    """Join the studies of several imputed data sets into one, by Rubin's rules.

    Parameters
    ----------
    studies : iterable of CrossFit
        Two or more, of the same rows in the same order. They may differ only in the
        values that were imputed. Fit them with one `random_state`, to share the folds.

    Returns
    -------
    CrossFit
        It answers every question, and each result has `missing_information`.

    See Also
    --------
    cross_fit : With ``missing="impute"``, it makes the data sets itself.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.experimental import enable_iterative_imputer
    >>> from sklearn.impute import IterativeImputer
    >>> from otcate import MutatisMutandisCATE, cross_fit, pool
    >>> t, noise = np.arange(800) % 2, np.random.default_rng(0).normal(size=(2, 800))
    >>> data = np.column_stack([t, t + noise[0], t + noise.sum(axis=0)])
    >>> data[::5, 1] = np.nan
    >>> imputer = IterativeImputer(sample_posterior=True, max_iter=1)
    >>> imputers = (imputer.set_params(random_state=seed) for seed in range(2))
    >>> filled = [one.fit_transform(data) for one in imputers]
    >>> cate = MutatisMutandisCATE(treatment=0, mediators=[1])
    >>> study = pool(cross_fit(cate, z[:, :2], z[:, 2], n_repeats=1) for z in filled)
    >>> study.average_effects().to_frame().columns[-1]
    'missing_information'
    """
    given: list[Any] = [studies] if isinstance(studies, Report) else list(studies)
    for one in given:
        if not isinstance(one, CrossFit):
            kind = type(one).__name__
            raise TypeError(
                f"`studies` must hold results of `cross_fit`; got the type {kind}. "
                "Pool the fits, and then ask the pooled study."
            )
    return CrossFit(pool_fitters([one._fitter for one in given]))
