"""Both sides of every threshold in the defaults: ``python -m benchmarks cliffs``.

Target: a jump under `MOST` standard errors, or a warning that names the cap.
"""

import warnings

import numpy as np

from benchmarks import _cliffs_of_laws, _cliffs_of_models
from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import MutatisMutandisCATE, average_effects

CLIFFS = {c.name: c for m in (_cliffs_of_models, _cliffs_of_laws) for c in m.CLIFFS}
SEED, MOST = 0, 0.5
PARTS = ["effect", "direct", "indirect"]
# The words by which a warning names a cap.
CAPS = ["For their size", "read as a quantity", "too few rows", "far beyond"]
CAPS += ["is a function of another", "can be conditioned on each other", "more floors"]


def estimates(name: str, setting: float) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the table's estimates and the means of `decompose`; errors; named caps."""
    X, y, options = CLIFFS[name].make(setting, SEED)
    cate = MutatisMutandisCATE(treatment="t", random_state=0, **options)
    parts = PARTS if options["mediators"] else PARTS[:1]
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = average_effects(cate, X, y).to_frame().set_index("statistic").loc[parts]
        rows = cate.fit(X, y).decompose(X)
    said = " ".join(str(warning.message) for warning in caught)
    found = np.array([table.estimate, [rows[part].mean() for part in parts]])
    return found, table.standard_error.to_numpy(), [cap for cap in CAPS if cap in said]


def jump(name: str) -> tuple[np.ndarray, list[str]]:
    """Return the largest difference of each method, in standard errors; any caps."""
    cliff = CLIFFS[name]
    found, errors, caps = zip(
        *(estimates(name, x) for x in (cliff.below, cliff.above)), strict=True
    )
    gaps = np.abs(found[1] - found[0]) / np.mean(errors, axis=0)
    return gaps.max(axis=1), sorted({*caps[0], *caps[1]})


def table() -> str:
    rows = []
    for name, (gaps, caps) in zip(
        CLIFFS, run_all(jump, [(name,) for name in CLIFFS]), strict=True
    ):
        said = ", ".join(f'"{cap}"' for cap in caps)
        if gaps.max() >= MOST and not caps:
            said = "none"
            print(f"{name} | target {MOST} MISSED")
        rows.append([name, *(f"{gap:.2f}" for gap in gaps), said])
    header = ["threshold", "`average_effects`", "mean of `decompose`", "warning"]
    return (
        f"{markdown(header, rows)}\n\nThe largest difference between the two sides in "
        "`effect`, `direct` or `indirect`, in standard errors of the table, on one "
        "sample. The last column has the words of any warning that names a cap."
    )
