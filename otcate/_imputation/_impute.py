"""What ``missing="impute"`` does: from incomplete rows to one pooled `Study`."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from otcate._checks._table import Check
from otcate._doses._sample import DoseSample
from otcate._imputation._chain import Chain, Layout
from otcate._imputation._checking import check_enough, check_skipped, require_known
from otcate._imputation._columns import Column, arrange, filled, incomplete_columns
from otcate._imputation._pool import stack
from otcate._input import Rows, as_table, assemble, rows_in_use
from otcate._study._folds import check_folding, run_all
from otcate._study._reading import Folding, Settled, read_study, with_stand_ins
from otcate._study._study import Study
from otcate._utils._memory import require_memory
from otcate._utils._messages import check_integer, count_rows, make_rng
from otcate._utils._progress import begin
from otcate._utils._types import Seed
from otcate._utils._warnings import collect_warnings
from otcate.effects._operations import through

N_IMPUTATIONS = 20  # The default.


def read_imputed(
    estimator: BaseEstimator,
    given: Rows,
    missing: str | None,
    n_imputations: int,
    cv: Any,
    n_repeats: int | str,
    n_jobs: int | None,
    random_state: Seed,
) -> Study:
    """Read the arguments of `cross_fit`. Impute if that is asked for, and needed."""
    if not (missing is None or (isinstance(missing, str) and missing == "impute")):
        raise ValueError(f'`missing` must be None or "impute"; got {missing!r}.')
    check_integer("n_imputations", n_imputations, least=2)
    if missing is None and n_imputations != N_IMPUTATIONS:
        raise ValueError(
            '`n_imputations` needs missing="impute". Pass both, or neither.'
        )
    as_they_are = partial(
        read_study, estimator, given, cv, n_repeats, n_jobs, random_state
    )
    if missing is None or not incomplete_columns(given.with_weight()):
        return as_they_are()
    check_folding(cv, n_repeats)  # Before the imputing takes its time.
    rows, origin = rows_in_use(given, singly=True)
    imputer = Imputer.of(estimator, rows, make_rng(deepcopy(random_state)))
    if not imputer.chains:
        return as_they_are()
    require_memory(
        16 * (rows.table.n_columns + 20) * len(rows) * n_imputations,
        f"A study of {n_imputations} data sets of {count_rows(len(rows))}",
        "Lower `n_imputations`.",
    )
    rng = make_rng(random_state)
    drawn = imputer.draw(n_imputations, int(rng.integers(2**63)), n_jobs)
    settled = Settled.of(estimator, imputer.fill(drawn[0]), rng)
    folding = Folding(cv, 1 if n_repeats == "auto" else n_repeats, rng)
    first = settled.study(given, origin, folding, n_jobs)
    first.early_checks += imputer.checks
    others = [_with_rows(first, settled, imputer.fill(own)) for own in drawn[1:]]
    if first.censoring:
        tasks = [(study,) for study in others]
        others = run_all(with_stand_ins, tasks, n_jobs, "Fitting the hazards")
    counts = {c.name(rows.table): int(c.is_missing.sum()) for c in imputer.incomplete}
    return stack([first, *others], counts)


def _with_rows(study: Study, settled: Settled, rows: Rows) -> Study:
    """Return the study of another data set, which passes the same fitted steps."""
    with collect_warnings():  # The first has given them.
        table = as_table(through(settled.steps, rows.table.native, rows.treatment))
    sample = replace(study.sample, table=table, y=rows.y)
    sample = assemble(sample, sample.roles, sample.level)
    before = study.before_steps and rows.table
    return replace(study, sample=sample, before_steps=before, censoring=None, n_jobs=1)


@dataclass
class Imputer:
    """The incomplete rows, and a chain for each group that lacks values.

    Attributes
    ----------
    rows : Rows
    columns : list of Column
        Those of the chains.
    chains : list of (ndarray, Chain)
        Each with the positions of its rows.
    checks : list of Check
    """

    rows: Rows
    columns: list[Column]
    chains: list[tuple[np.ndarray, Chain]]
    checks: list[Check]

    @classmethod
    def of(
        cls, estimator: BaseEstimator, rows: Rows, rng: np.random.Generator
    ) -> "Imputer":
        """Find the roles of the columns, with guesses in place of missing values."""
        lacking = incomplete_columns(rows)
        for column in lacking:
            require_known(column, rows, slice(None), "")
        guesses = [
            rng.choice(c.values[~c.is_missing], c.is_missing.sum()) for c in lacking
        ]
        with collect_warnings():  # They will come again, for the imputed rows.
            settled = Settled.of(estimator, filled(rows, lacking, guesses), rng)
        confounders, later = arrange(rows, settled)
        columns, sample = [*confounders, *later], settled.sample
        layout = Layout(len(confounders), [c.labels is not None for c in columns])
        dose = []
        if isinstance(sample, DoseSample) and not settled.steps:
            dose.append(Column.of(sample.dose, False, sample.roles.treatment))
        chains, checks = [], list[Check]()
        for level, own in sample.split():
            values = np.array([column.values[own] for column in columns])
            if (is_missing := np.isnan(values)).any():
                chain = Chain(layout, values, is_missing, sample.weight[own])
                where = f" of the {sample.roles.group_name(level)}"
                for j in chain.incomplete:
                    require_known(columns[j], rows, own, where)
                    checks.append(check_enough(chain, j, columns[j], rows, where))
                checks += check_skipped([*columns, *dose], rows, own, where)
                chains.append((own, chain))
        return cls(rows, columns, chains, checks)

    @property
    def incomplete(self) -> list[Column]:
        """The columns to fill."""
        return [column for column in self.columns if column.is_missing.any()]

    def draw(
        self, n_imputations: int, entropy: int, n_jobs: int | None
    ) -> list[list[np.ndarray]]:
        """Return, for each data set, the values for each `incomplete` column."""
        begin("Tuning the imputations")
        tasks = [(chain, [entropy, 0, k]) for k, (_, chain) in enumerate(self.chains)]
        warm = run_all(_warm_up, tasks, n_jobs, "Tuning the imputations")
        chains = [(rows, one) for (rows, _), one in zip(self.chains, warm, strict=True)]
        seeds = [([entropy, 1, k],) for k in range(n_imputations)]
        return run_all(partial(_run, chains, len(self.rows)), seeds, n_jobs, "Imputing")

    def fill(self, drawn: Sequence[np.ndarray]) -> Rows:
        """Return one imputed data set."""
        return filled(self.rows, self.incomplete, drawn)


def _warm_up(chain: Chain, seed: list[int]) -> Chain:
    chain = deepcopy(chain)  # A worker may get read-only arrays.
    chain.warm_up(np.random.default_rng(seed))
    return chain


def _run(
    chains: Sequence[tuple[np.ndarray, Chain]], n_rows: int, seed: list[int]
) -> list[np.ndarray]:
    rng = np.random.default_rng(seed)
    drawn = np.full((len(chains[0][1].values), n_rows), np.nan)
    for rows, chain in chains:
        drawn[:, rows] = np.where(chain.is_missing, chain.imputed(rng), np.nan)
    return [x[is_drawn] for x in drawn if (is_drawn := ~np.isnan(x)).any()]
