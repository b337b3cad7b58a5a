"""`average_effects` on six published studies: ``python -m benchmarks published``.

Target: seeds move an estimate by under 0.2 standard errors.
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks._docs import markdown
from otcate import MutatisMutandisCATE, average_effects

N_SEEDS = 10
# The treatment, the mediators, the outcome, and the confounders.
ROLES = {
    "nhefs": (
        "qsmk",
        "",
        "wt82_71",
        "sex race age smokeintensity smokeyrs wt71 education exercise active",
    ),
    "lalonde": ("treat", "", "re78", "age educ black hisp marr nodegree re74 re75"),
    "jobs": (
        "treat",
        "job_seek",
        "depress2",
        "depress1 econ_hard sex age occp marital nonwhite educ income",
    ),
    "talor": ("cond", "pmi import", "reaction", ""),
    "chicago": (
        "foreign.born",
        "age female LTHS some.college college advanced.degree",
        "wage",
        "",
    ),
    "darfur": (
        "directlyharmed",
        "",
        "peacefactor",
        "village female age farmer_dar herder_dar pastvoted hhsize_darfur",
    ),
}
LINES = [
    ("NHEFS", "nhefs", "effect", "all", "3.44 (2.41 to 4.47); Hernán and Robins"),
    (
        "Lalonde",
        "lalonde",
        "effect",
        "treated",
        "1,794 in the experiment; Imbens and Xu",
    ),
    ("Lalonde", "lalonde", "effect", "all", ""),
    ("JOBS II", "jobs", "indirect", "all", "-0.017 (-0.039 to 0.002); R's mediation"),
    ("Tal-Or", "talor", "indirect", "all", "0.392; Hayes"),
    ("Chicago", "chicago", "effect", "all", "-3.02; R's oaxaca"),
    ("Darfur", "darfur", "effect", "all", "0.097 (error 0.023); R's sensemakr"),
]


def load(name: str, *model, **options) -> tuple:
    """Return a study's estimator, `X` and `y`."""
    data = pd.read_csv(Path(os.environ["OTCATE_TEST_DATA"], f"{name}.csv.gz"))
    if name == "nhefs":
        data = data.astype(dict.fromkeys(["education", "exercise", "active"], str))
    elif name == "lalonde":
        data = data.query("treat == 1 or sample == 'cps'")
    elif name == "chicago":
        data = data.assign(wage=np.exp(data["ln.real.wage"]))
    treatment, mediators, outcome, others = ROLES[name]
    data = data.dropna(subset=outcome)
    roles = {"treatment": treatment, "mediators": mediators.split()}
    columns = [treatment, *mediators.split(), *others.split()]
    return MutatisMutandisCATE(*model, **roles, **options), data[columns], data[outcome]


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def line(title: str, name: str, statistic: str, target: str, source: str) -> list[str]:
    with warnings.catch_warnings(action="ignore"):
        results = [
            average_effects(*load(name), target=target, random_state=seed)
            for seed in range(N_SEEDS)
        ]
    first, checks = results[0], results[0].diagnostics
    k = list(first.statistic).index(statistic)
    spread = np.std([r.estimate[:3] for r in results], axis=0, ddof=1)
    return [
        title,
        f"`{statistic}`" + " on the treated" * (target == "treated"),
        "{} ({} to {})".format(
            *map(number, [first.estimate[k], first.low[k], first.high[k]])
        ),
        source,
        f"{(spread / first.standard_error[:3]).max():.2f}",
        ", ".join(dict.fromkeys(checks.check[~checks.passed])),
    ]


def table() -> str:
    header = ["study", "statistic", "otcate, with its 95% interval", "published"]
    header += ["seeds", "failed checks"]
    return (
        f"{markdown(header, [line(*each) for each in LINES])}\n\n"
        f'"Seeds" is the deviation of an estimate over {N_SEEDS} seeds, in standard '
        "errors: the largest among the first three statistics."
    )
