"""The effect of smoking on the chance of a cesarean, by birth weight.

    python births.py [CSV]

Smokers have lighter babies. So a non-smoker's baby is compared with the lighter one
that she would have had as a smoker, and not with a smoker's baby of the same weight.

The CSV file needs the columns birth_weight (g), smoker and cesarean (0 or 1), or
those of a US natality file. Without one, the births are simulated.
"""

import argparse
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.ticker import PercentFormatter

from otcate import MutatisMutandisCATE, QuantileTransport, cross_fit
from otcate.datasets import load_natality, make_births
from otcate.plot import EffectDisplay, TransportDisplay


def read_births(path):
    """Return the complete rows of a file, and say how many others it has."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Dropped")  # All are counted below.
        births = load_natality(path, columns=["birth_weight", "smoker", "cesarean"])
    complete, n_read = (
        births.dropna().astype({"smoker": int}),
        births.attrs["rows_read"],
    )
    if n_dropped := n_read - len(complete):
        print(f"Dropped {n_dropped:,} of {n_read:,} rows for missing values.\n")
    return complete


def main(path=None, n_simulated=1_000_000):
    if path is None:
        births = make_births(n_simulated, random_state=0).frame
        source = f"{len(births):,} simulated births"
    else:
        births = read_births(path)
        source = f"{len(births):,} births in {Path(path).name}"
    X, y = births[["birth_weight", "smoker"]], births["cesarean"]

    study = cross_fit(MutatisMutandisCATE(treatment="smoker"), X, y)
    curve = study.effect_curve("birth_weight", at=range(2000, 4501, 50))
    lines = curve.to_frame().set_index(["statistic", "birth_weight"]) * 100
    transport = QuantileTransport(treatment="smoker").fit(X)
    at = pd.DataFrame({"birth_weight": range(2000, 4501, 500), "smoker": 0})
    grams = at["birth_weight"]

    table = pd.DataFrame({"weight (g)": grams})
    table["transported"] = (
        transport.counterfactual(at)["birth_weight"].round().astype(int)
    )
    for name in "effect", "direct", "indirect":
        table[name] = grams.map(lines.loc[name, "estimate"])
    ends = lines.loc["effect"].loc[grams, ["low", "high"]].to_numpy()
    table["95% interval"] = [f"[{low:+.2f}, {high:+.2f}]" for low, high in ends]
    print(f"Smoking and the chance of a cesarean, in percentage points: {source}\n")
    print(table.to_string(index=False, float_format="{:+.2f}".format))
    print(f"\nTest that the effect is constant: p = {curve.flat_p_value:.1g}")
    print("The effect is causal only if nothing confounds smoking.")

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(10.5, 5.1), layout="constrained"
    )
    TransportDisplay.from_estimator(transport, X, ax=left).note_.remove()
    effect = EffectDisplay.from_result(curve, ax=right)
    caption = " ".join(effect.note_.get_text().split())
    caption = caption.replace("treated (smoker = 1)", "smokers")
    caption = caption.replace("control (smoker = 0)", "non-smokers")
    effect.note_.remove()
    figure.supxlabel(textwrap.fill(caption, 160), x=0.01, ha="left", size=8.5)
    left.set_xlabel("birth weight if the mother does not smoke (g)")
    left.set_ylabel("birth weight if she smokes (g)")
    right.set_xlabel("birth weight if the mother does not smoke (g)")
    right.set_ylabel("effect on the chance of a cesarean (points)")
    right.yaxis.set_major_formatter(PercentFormatter(1, symbol=""))
    for letter, ax in zip("ab", figure.axes, strict=True):
        ax.set_title(letter, loc="left", weight="bold")
    figure.suptitle(f"Smoking and cesareans: {source}", parse_math=False)
    figure.get_layout_engine().set(h_pad=0.1, w_pad=0.1)
    figure.savefig("births.png", dpi=130)
    plt.close(figure)
    print("Saved births.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("csv", nargs="?", help="real births; by default, simulated")
    main(parser.parse_args().csv)
