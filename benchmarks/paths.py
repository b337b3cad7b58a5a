"""The coverage of paths and controlled effects: ``python -m benchmarks paths``."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from benchmarks.distributions import percents
from otcate import MutatisMutandisCATE, cross_fit

N_DATA_SETS = {2_000: 300, 20_000: 120}


@dataclass
class Design:
    """Blocks in causal order. Each is a function of its treatment and all before it.

    The functions also get `z`, each row's own normal and logistic noises.
    """

    blocks: list[Callable]
    mean: Callable
    paths: list
    held: dict
    is_binary: bool = False

    def columns(self, people, treatments, held=None):
        """Return all columns, if each block has its own treatment."""
        x, z = people
        for block, t in zip(self.blocks, treatments, strict=True):
            made = block(t, z=z, **x)
            x = x | made | {k: v for k, v in (held or {}).items() if k in made}
        return x

    def draw(self, seed, n_rows):
        """Return X and y."""
        rng = np.random.default_rng([32, seed])
        people = draw_people(rng, n_rows)
        t = rng.random(n_rows) < expit(
            0.5 * people[0]["w"] + 0.4 * people[0]["sex"] - 0.2
        )
        x = self.columns(people, [1 * t] * len(self.blocks))
        mean = self.mean(1 * t, **x)
        y = rng.random(n_rows) < mean if self.is_binary else rng.normal(mean)
        return pd.DataFrame({"t": t, **x}), y

    @property
    def mediators(self):
        return [name for block in self.paths for name in np.atleast_1d(block).tolist()]

    def truth(self, direct_at, n_rows=2_000_000):
        """Return the paths, the controlled effect, and any other three parts."""
        people, k = draw_people(np.random.default_rng(0), n_rows), len(self.blocks)

        def mean(t, treatments, held=None):
            return self.mean(t, **self.columns(people, treatments, held)).mean()

        a = int(direct_at == "control")  # The treatment of the outcome.
        steps = [mean(a, [1 - a] * j + [a] * (k - j)) for j in range(k + 1)]
        paths = [(2 * a - 1) * (before - after) for before, after in pairwise(steps)]
        controlled = mean(1, [1] * k, self.held) - mean(0, [0] * k, self.held)
        if len(self.mediators) > 1:
            return np.array([*paths, controlled])
        (y00, y01), (y10, y11) = ([mean(t, [b]) for b in (0, 1)] for t in (0, 1))
        rest = y10 - y00 - controlled, y11 - y10 - y01 + y00, y01 - y00
        return np.array([*paths, controlled, *rest])


def draw_people(rng, n_rows):
    x = {"w": rng.normal(size=n_rows), "sex": rng.integers(2, size=n_rows)}
    return x, np.vstack([rng.normal(size=(2, n_rows)), rng.logistic(size=(2, n_rows))])


DESIGNS = {
    "two blocks: a number, then a dummy": Design(
        [
            lambda t, z, w, **_: {"a": 0.6 * t + 0.5 * w + z[0]},
            lambda t, z, w, a, **_: {
                "b": 1 * (0.6 * t + 0.8 * a - 0.3 * w + z[2] > 0.5)
            },
        ],
        lambda t, w, sex, a, b: (
            0.3 * t + a * (0.5 + 0.3 * t) + b * (1 + t + a / 2) + w + sex
        ),
        ["a", "b"],
        {"b": 0},
    ),
    "three blocks: a count, text and a number, a dummy; classes": Design(
        [
            lambda t, z, w, **_: {
                "a": np.floor(np.exp(0.3 * t + 0.2 * w + 0.5 * z[0] + 0.5))
            },
            lambda t, z, sex, a, **_: {
                "b": np.array(["x", "y", "z"])[
                    np.digitize(0.6 * t + 0.3 * a + z[2], [0, 1.5])
                ],
                "c": 0.3 * t + 0.2 * a + 0.3 * sex + z[1],
            },
            lambda t, z, b, c, **_: {
                "d": 1 * (0.6 * t + 0.5 * (b == "z") + 0.4 * c + z[3] > 0.7)
            },
        ],
        lambda t, w, sex, a, b, c, d: expit(
            0.2 * t
            + 0.2 * a
            + 0.6 * (b == "y")
            + c * (0.3 + 0.3 * t)
            + 0.8 * d
            + w / 2
            - 1.5
        ),
        ["a", ["b", "c"], "d"],
        {"d": 1},
        is_binary=True,
    ),
    "one mediator of three levels": Design(
        [
            lambda t, z, w, **_: {
                "a": np.digitize(0.9 * t + 0.4 * w + z[2], [-0.3, 1.2])
            }
        ],
        lambda t, w, sex, a: (
            0.3 * t + a * (0.6 + 0.5 * t + 0.2 * w) + np.sin(w) + t * sex
        ),
        ["a"],
        {"a": 0},
    ),
}


@cache
def truth(name: str) -> np.ndarray:
    return np.array([DESIGNS[name].truth(at) for at in ("control", "treated")])


def one_data_set(name: str, n_rows: int, seed: int) -> np.ndarray:
    """Return each split's and each line's error, standard error and coverage."""
    design, found = DESIGNS[name], []
    cate = MutatisMutandisCATE(treatment="t", mediators=design.mediators)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = cross_fit(cate, *design.draw(seed, n_rows), n_repeats=1)
        for at, true in zip(["control", "treated"], truth(name), strict=True):
            options = {"paths": design.paths, "mediator_at": design.held}
            lines = study.average_effects(direct_at=at, **options).to_frame()
            lines = lines[3 : 3 + len(true)]
            covers = (lines.low <= true) & (true <= lines.high)
            found.append([lines.estimate - true, lines.standard_error, covers])
    return np.array([[*own, [bool(caught)] * len(true)] for own in found], float)


def as_exogenous(seed: int) -> np.ndarray:
    """Return whether the first design's last lines cover, if `a` is a confounder."""
    name, cate = (
        next(iter(DESIGNS)),
        MutatisMutandisCATE(treatment="t", mediators=["b"]),
    )
    with warnings.catch_warnings(action="ignore"):
        study = cross_fit(cate, *DESIGNS[name].draw(seed, 20_000), n_repeats=1)
        lines = study.average_effects(paths=["b"], mediator_at={"b": 0}).to_frame()[3:5]
    return np.array(
        (lines.low <= truth(name)[0, 1:]) & (truth(name)[0, 1:] <= lines.high)
    )


def seconds_per_block(n_blocks: int) -> float:
    """Return the time of a further block, among 12 mediators on 50,000 rows."""
    rng = np.random.default_rng(0)
    t = rng.integers(2, size=50_000)
    x = rng.normal(size=(50_000, 12)) + 0.1 * t[:, None]
    cate = MutatisMutandisCATE(treatment=12, mediators=list(range(12)))
    study = cross_fit(cate, np.c_[x, t], rng.normal(x.sum(axis=1)), n_repeats=1)
    start = time.perf_counter()
    study.average_effects(paths=np.arange(12).reshape(n_blocks, -1).tolist())
    return (time.perf_counter() - start) / (n_blocks - 1)


def table() -> str:
    rows = []
    for name, design in DESIGNS.items():
        for n_rows, count in N_DATA_SETS.items():
            runs = np.array(
                run_all(one_data_set, [(name, n_rows, k) for k in range(count)])
            )
            errors, _, covers, warns = np.moveaxis(runs, 2, 0)
            bias, k = (
                np.abs(errors.mean(axis=0) / errors.std(axis=0)).max(),
                len(design.paths),
            )
            (first, second) = covers.mean(axis=0)
            shares = first[:k], second[:k], first[k:], [warns.mean()]
            rows.append([name, f"{n_rows:,}", *map(percents, shares), f"{bias:.2f}"])
    header = ["design", "rows", "paths", 'with `direct_at="treated"`']
    header += ["controlled effect, or the four parts", "warns", "largest bias"]
    control = percents(
        np.mean(run_all(as_exogenous, [(k,) for k in range(30)]), axis=0)
    )
    growth = seconds_per_block(12) / seconds_per_block(3)
    counts = " and ".join(map(str, N_DATA_SETS.values()))
    return (
        f"{markdown(header, rows)}\n\nThe percent of 95% intervals that hold the "
        f"truth, and of studies with any warning, in {counts} data sets. The bias is "
        "in standard deviations of the estimates. The folds are drawn once. In the "
        "first design the number is a confounder that the treatment causes. As a "
        "negative control it was taken as exogenous, on 20,000 rows: the dummy's path "
        f"and its controlled effect then cover {control}. Of 12 blocks, each takes "
        f"{growth:.1f} times as long as each of 3."
    )
