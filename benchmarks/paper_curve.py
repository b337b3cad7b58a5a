"""`effect_curve` beside the paper's curve: ``python -m benchmarks paper_curve``."""

import numpy as np
import pandas as pd

from benchmarks._docs import markdown
from benchmarks._runs import run_all
from otcate import GAMClassifier, MutatisMutandisCATE, QuantileTransport, cross_fit
from otcate.datasets import make_births

DATA_SETS = {20_000: 20, 100_000: 20, 1_000_000: 8}
GRAMS = np.arange(2_000, 4_501, 100)


def true_curve() -> np.ndarray:
    """Return the mean of the true effects within 25 g of each untreated weight."""
    births = make_births(4_000_000, random_state=10**6)
    own, other = births.data["birth_weight"], births.counterfactual["birth_weight"]
    untreated = np.where(births.data["smoker"], other, own)
    return np.array([births.effect[np.abs(untreated - g) <= 25].mean() for g in GRAMS])


def one_data_set(n_rows: int, seed: int) -> np.ndarray:
    """Return our curve, the ends of its intervals and band, and the paper's curve."""
    births = make_births(n_rows, random_state=seed)
    X, y = births.data[["birth_weight", "smoker"]], births.target
    study = cross_fit(MutatisMutandisCATE(treatment="smoker"), X, y, n_repeats=1)
    lines = study.effect_curve("birth_weight", at=GRAMS).to_frame()[: len(GRAMS)]
    paper = MutatisMutandisCATE(
        GAMClassifier(), transport=QuantileTransport(), treatment="smoker"
    )
    at = pd.DataFrame({"birth_weight": GRAMS, "smoker": 0})
    ours = lines[["estimate", "low", "high", "band_low", "band_high"]].to_numpy()
    return np.vstack([ours.T, paper.fit(X, y).predict(at)])


def table() -> str:
    rows, true = [], true_curve()
    for n_rows, count in DATA_SETS.items():
        found = np.array(run_all(one_data_set, [(n_rows, k) for k in range(count)]))
        ours, low, high, band_low, band_high, paper = found.swapaxes(0, 1)
        errors = [100 * np.mean((own - true) ** 2) ** 0.5 for own in (ours, paper)]
        shares = [
            (low <= true) & (true <= high),
            (band_low <= paper) & (paper <= band_high),
        ]
        cells = [f"{e:.2f}" for e in errors] + [f"{100 * s.mean():.0f}" for s in shares]
        rows.append([f"{n_rows:,}", str(count), *cells])
    header = ["births", "data sets", "error of `effect_curve`", "error of the paper's"]
    header += ["truth in the intervals, %", "the paper's in the band, %"]
    return (
        f"{markdown(header, rows)}\n\nSimulated births, with birth weight as the one "
        "mediator, at every 100 g from 2,000 to 4,500 g. An error is the root mean "
        "square, in percentage points. The paper's curve is `predict` with one "
        "`GAMClassifier()` for each group and `QuantileTransport()`."
    )
