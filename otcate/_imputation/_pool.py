"""One study from those of several imputed data sets, whose rows follow one another.

Every question then works as on one data set, with the same knots, grids and cuts for
all. Rubin's rules enter where a mean is taken, in `Estimate.of_mean`.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from otcate._input import IMPUTE, Labels, Table, assemble, is_missing, plain_levels
from otcate._study._dose import fitter_of
from otcate._study._fitter import CrossFitter
from otcate._study._nuisances import join_nuisances
from otcate._study._study import Study
from otcate._utils._levels import MANY_VALUES, factorize
from otcate._utils._messages import warn
from otcate.exceptions import DataWarning


def pool_fitters(fitters: Sequence[CrossFitter]) -> CrossFitter:
    """Answer `pool`."""
    studies = [fitter.study for fitter in fitters]
    if len(studies) < 2:
        raise ValueError(
            f"`studies` must hold at least 2 fits; got {len(studies)}. Impute the data "
            f"several times, and fit each data set; or let {IMPUTE} do so."
        )
    for k, fitter in enumerate(fitters):
        if fitter.study.imputed is not None:
            raise ValueError(
                f"studies[{k}] is pooled already. Pass one fit for each data set, all "
                "in one call; or raise `n_imputations`."
            )
        if what := next(_differences(fitters[0], fitter), None):
            raise ValueError(
                f"studies[{k}] and studies[0] differ in {what}. They must be fits of "
                "one estimator to the same rows, in the same order, and differ only in "
                "imputed values of the mediators, the confounders and the outcome."
            )
    pooled = fitter_of(stack(studies, _count_imputed(studies)))
    pooled.nuisances = join_nuisances([fitter.nuisances for fitter in fitters])
    return pooled


def _differences(first: CrossFitter, second: CrossFitter) -> Iterator[str]:
    """Name what two studies should share, and do not."""
    for (what, a), (_, b) in zip(_shared(first), _shared(second), strict=False):
        is_array = isinstance(a, np.ndarray) or isinstance(b, np.ndarray)
        if not (np.array_equal(a, b) if is_array else a == b):
            yield what


def _shared(fitter: CrossFitter) -> Iterator[tuple[str, Any]]:
    study = fitter.study
    sample, roles, table = study.sample, study.sample.roles, study.sample.table
    yield "the number of rows", study.origin.table.n_rows
    yield "the columns", (roles.names, study.before_steps and study.before_steps.titles)
    yield "the roles", (roles.treatment, roles.mediators, roles.propensity)
    yield "the groups", (roles.labels, study.names_levels)
    yield "the weights", np.array([study.origin.rows, sample.weight])
    yield "`weight_type`", study.is_a_table
    yield "the treatment of some rows", sample.assigned
    yield "the shift", study.describe_change()
    yield "the clusters", sample.clusters
    yield "the strata", sample.strata
    yield "the known chances", study.known_chances
    yield "the kind of outcome", study.outcome
    yield "the censored times", study.censoring and study.censoring.y
    for j in roles.covariates:
        kind = table.is_categorical(j), roles.levels.get(j)
        yield f"the type or the labels of column {table.label(j)}", kind
        gaps = is_missing(table.column(j))
        yield f"what is left missing in column {table.label(j)}", gaps
    yield "the models", fitter.nuisances[0].models


def _count_imputed(studies: Sequence[Study]) -> dict[str, int]:
    """Count the rows of each column that differ between the data sets."""
    tables = [study.before_steps or study.sample.table for study in studies]
    if not (differing := _differing(tables)):  # A step may have drawn the values.
        tables = [study.sample.table for study in studies]
        differing = _differing(tables)
    titles = tables[0].titles
    flags = {titles[j]: own for j, own in differing.items()}
    columns = {titles[j]: [table.column(j) for table in tables] for j in differing}
    if not studies[0].censoring:
        name = outcome_title(tables[0])
        columns[name] = [study.sample.target for study in studies]
        flags[name] = _differ(columns[name])
    _check_imputed(flags, columns)
    counts = (studies[0].sample.n_people(np.flatnonzero(own)) for own in flags.values())
    return {name: round(n) for name, n in zip(flags, counts, strict=True) if n}


def outcome_title(table: Table) -> str:
    """Name the outcome beside these columns, of which one may be called y."""
    return "the outcome" if "y" in table.titles else "y"


def _check_imputed(
    flags: dict[str, np.ndarray], columns: dict[str, list[np.ndarray]]
) -> None:
    """Check that the flagged rows, in which the columns differ, look imputed."""
    for name, own in flags.items():
        is_moved = _are_reordered([x[own] for x in columns[name]])
        if is_moved or own.all():
            how = "the order of the rows" if is_moved else "every row"
            raise ValueError(
                f"The studies differ in {how} of {name!r}, so they are not imputations "
                "of one data set. Keep the rows in one order, leave the known values "
                "as they are, and do any scaling in a Pipeline."
            )
    if not any(own.any() for own in flags.values()):
        warn(
            "The studies have the same data, so pooling adds nothing to the errors. If "
            "values were imputed, each data set needs its own random draws.",
            DataWarning,
        )


def _are_reordered(columns: Sequence[np.ndarray]) -> bool:
    """Whether two have the same values equally often, and too many for chance."""
    first, *others = (Counter(x.tolist()) for x in columns)
    return len(first) > MANY_VALUES and any(
        own == first and (x != columns[0]).any()
        for own, x in zip(others, columns[1:], strict=True)
    )


def _differ(columns: Sequence[np.ndarray]) -> np.ndarray:
    first, *others = columns
    return np.any([x != first for x in others], axis=0) & ~is_missing(first)


def _differing(tables: Sequence[Table]) -> dict[int, np.ndarray]:
    every = range(tables[0].n_columns)
    flags = {j: _differ([table.column(j) for table in tables]) for j in every}
    return {j: own for j, own in flags.items() if own.any()}


def stack(studies: Sequence[Study], imputed: dict[str, int]) -> Study:
    """Return the study of all their rows. It has the folds of the first."""
    first, m = studies[0], len(studies)
    places = np.tile(np.arange(len(first.sample)), m)
    rows = first.sample.take(places)
    rows.table = _join_tables([study.sample.table for study in studies], places)
    rows.y = np.concatenate([study.sample.target for study in studies])
    rows.counts = (np.ones(len(rows)) if rows.counts is None else rows.counts) / m
    before = [study.before_steps for study in studies if study.before_steps]
    censorings = [study.censoring for study in studies if study.censoring]
    return replace(
        first,
        sample=assemble(rows, rows.roles, rows.level),
        origin=first.origin._replace(rows=first.origin.rows[places]),
        sampling=replace(first.sampling, n_imputations=m),
        folds=first.folds[:, places],
        before_steps=_join_tables(before, places) if before else None,
        censoring=censorings[0].followed_by(censorings[1:]) if censorings else None,
        imputed=imputed,
    )


def _join_tables(tables: Sequence[Table], places: np.ndarray) -> Table:
    columns = {}
    for j in _differing(tables):
        values = np.concatenate([table.column(j) for table in tables])
        columns[j] = as_column(tables[0], j, values)
    repeated = tables[0].take(places)
    return repeated.replace(columns) if columns else repeated


def as_column(table: Table, position: int, values: np.ndarray) -> np.ndarray | Labels:
    """Return new values for a column, in the form that keeps its kind."""
    if not (table.is_categorical(position) or values.dtype == bool):
        return values.astype(float)
    levels, codes = factorize(values)
    return Labels(plain_levels(levels), codes)
