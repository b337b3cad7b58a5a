"""The scores behind the table of averages, row by row."""

import numpy as np

from otcate._study._fitter import CrossFitter
from otcate._utils._messages import check_option
from otcate.averages._analysis import Analysis, Question
from otcate.effects._contrasts import PARTS, split_effect


def row_scores(fitter: CrossFitter, statistic: str, direct_at: str) -> np.ndarray:
    """Answer `CrossFit.scores`."""
    study, weight = fitter.study, fitter.study.sample.weight
    analysis = Analysis(fitter, Question(direct_at=direct_at), by=None)
    if statistic in ("direct", "indirect") and not study.sample.roles.mediators:
        raise ValueError(
            f"There is no {statistic} effect without mediators. Name some in "
            "`mediators`, or ask for 'effect'."
        )
    check_option("statistic", statistic, PARTS)
    by_level = []
    for scores in analysis.scores:
        means = [score.by_row(weight) for score in scores]
        parts = split_effect(means[0], means[1], means[-1], direct_at)
        parts |= {"outcome_control": means[0], "outcome_treated": means[1]}
        by_level.append(parts[statistic])
    analysis.diagnose()

    kept = np.transpose(by_level, (2, 0, 1))  # Rows by levels by classes.
    places, n_rows = study.origin.rows, study.origin.table.n_rows
    mass = np.bincount(places, weight, n_rows)
    every = np.zeros((n_rows, *kept.shape[1:]))
    np.add.at(every, places, kept * (weight / mass[places])[:, None, None])
    every[mass == 0] = np.average(kept, 0, weight)
    every = every[..., 0] if study.outcome.is_single else every
    return every if study.names_levels else every[:, 0]
