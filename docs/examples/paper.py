"""Redo the study of Charpentier, Flachaire and Gallic (2023), arXiv:2301.07755.

    python paper.py [FILE]

FILE is NBER's linkco2013us_den.csv.zip, or any natality file in its codes. Without it,
the births are simulated. The tables are printed, and the figures are saved in the
working folder. As in the paper, "cesarean" stands for any non-natural delivery, and
nothing is adjusted for confounding.
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from otcate import (
    IPWCATE,
    GAMClassifier,
    GaussianTransport,
    KernelRegressor,
    MatchingCATE,
    MutatisMutandisCATE,
    QuantileTransport,
    sample_size_curve,
)
from otcate.datasets import load_natality, make_births, make_gaussian_sem
from otcate.plot import (
    BalanceDisplay,
    EffectDisplay,
    OutcomeDisplay,
    SampleSizeDisplay,
    TransportDisplay,
)

TREATMENTS = {"black": "Black mothers", "smoker": "Smokers", "girl": "Girls"}
WEIGHT, GAIN = MEDIATORS = ["birth weight (g)", "weight gain (lb)"]
POINTS = {WEIGHT: range(2000, 4501, 500), GAIN: range(5, 56, 10)}
BANDWIDTHS = {WEIGHT: 50, GAIN: 2}
CHANCE, EFFECT = "chance of a cesarean", "effect on the chance of a cesarean"
PAIRS = [(2584, 10.8), (2584, 46.8), (4152, 10.8), (4152, 46.8)]

# The paper's "GAM" is an unpenalised cubic; its joint map has weight in units of 100 g.
CUBIC = GAMClassifier(n_splines=4, lam=0)
JOINT = GaussianTransport(scale=[100, 1])


def panels(n_rows, n_columns):
    """Return a new figure's axes."""
    size = 4.7 * n_columns, 0.3 + 4.2 * n_rows
    return plt.subplots(n_rows, n_columns, figsize=size, layout="constrained")[1]


def save(name, title):
    """Give the current figure a title, save it and close it."""
    figure = plt.gcf()
    figure.suptitle(title, parse_math=False)
    figure.get_layout_engine().set(h_pad=0.1, w_pad=0.1)
    figure.savefig(f"{name}.png", dpi=150)
    plt.close(figure)


def toy_model():
    """The appendix's Gaussian model, whose true effects are known."""
    sem = make_gaussian_sem(20_000, r=0.4, random_state=0)
    X, x1 = sem.data[["x1", "treatment"]], np.linspace(-2.5, 4.5)
    scatter, propensity, effect = panels(1, 3)
    for group, colour, marker in [(0, "#0072B2", "o"), (1, "#D55E00", "^")]:
        rows = sem.data[sem.data["treatment"] == group][:250]
        style = {"s": 12, "c": colour, "marker": marker, "alpha": 0.6, "lw": 0}
        scatter.scatter("x1", "x2", data=rows, label=f"treatment = {group}", **style)
        propensity.scatter("x1", "treatment", data=rows, **style)
    logistic = LogisticRegression().fit(X[["x1"]].to_numpy(), X["treatment"])
    propensity.plot(x1, logistic.predict_proba(x1[:, None])[:, 1], "k")
    scatter.set(xlabel="x1", ylabel="x2")
    scatter.legend(fontsize="small", loc="upper left")
    propensity.set(xlabel="x1", ylabel="propensity")

    cate = MutatisMutandisCATE(transport=GaussianTransport(), treatment="treatment")
    EffectDisplay.from_estimator(cate.fit(X, sem.target), X, ax=effect)
    effect.plot(x1, 3 + 0.28 * x1, ":", c="#0072B2", label="true total and direct")
    effect.plot(x1, 1 + 0.4 * (4 + x1) / 3, ":", c="#0072B2")
    effect.legend(fontsize="small", frameon=False)
    save("toy_model", "The appendix's Gaussian model: simulated rows")


def describe(births, source):
    """The groups' sizes, and the mediators by kind of delivery."""
    for column in ["cesarean", *TREATMENTS]:
        groups = births.groupby(column)
        table = groups[MEDIATORS].mean().add_prefix("mean ")
        table.insert(0, "births", groups.size())
        table.insert(1, "share (%)", 100 * groups.size() / groups.size().sum())
        print(table.reset_index().to_string(index=False, float_format="%.2f"), "\n")

    for ax, mediator, step in zip(panels(1, 2), MEDIATORS, [200, 5], strict=True):
        edges = np.arange(-0.5, births[mediator].quantile(0.999) + step, step)
        for (label, values), colour, dash in zip(
            births.groupby("cesarean")[mediator],
            ["#0072B2", "#D55E00"],
            ["-", "--"],
            strict=True,
        ):
            density, _ = np.histogram(values.dropna(), edges, density=True)
            ax.stairs(
                density, edges, color=colour, ls=dash, label=f"cesarean = {label}"
            )
        ax.set(xlabel=mediator, ylabel="density", yticks=[])
        ax.legend(fontsize="small", frameon=False)
    save("delivery", f"The mediators by kind of delivery: {source}")


def one_mediator(X, y, treatment, mediator, title):
    """The table of effects along one mediator, and its curves."""
    X = X[[mediator, treatment]]

    def fit(model, transport):
        cate = MutatisMutandisCATE(model, transport=transport, treatment=treatment)
        return cate.fit(X, y)

    # The bandwidths suit the full file's 270,000 smokers; fewer rows need wider ones.
    widening = max(1, (270_000 / X[treatment].sum()) ** 0.2)
    kernel = KernelRegressor(widening * BANDWIDTHS[mediator])
    by_rank = fit(CUBIC, QuantileTransport(method="step"))
    gaussian = fit(CUBIC, GaussianTransport())
    local = fit(kernel, GaussianTransport())

    at = pd.DataFrame({mediator: POINTS[mediator], treatment: 0})
    controls = X.loc[X[treatment] == 0, mediator]
    table = {
        "u (%)": [100 * (controls <= x).mean() for x in at[mediator]],
        "CATE_0(x), GAM (%)": 100 * by_rank.decompose(at).direct,
        "T(x)": by_rank.counterfactual(at)[mediator],
        "SCATE(x), GAM (%)": 100 * by_rank.predict(at),
        "T_N(x)": gaussian.counterfactual(at)[mediator],
        "SCATE_N(x), GAM (%)": 100 * gaussian.predict(at),
        "SCATE_N(x), kernel (%)": 100 * local.predict(at),
    }
    table = pd.DataFrame(table).set_axis(at[mediator]).T
    print(table.to_string(float_format="%.2f"), "\n")

    rows = {
        "quantile map, GAM": by_rank,
        "Gaussian map, GAM": gaussian,
        "Gaussian map, kernel": local,
    }
    for axes, (name, cate) in zip(panels(3, 3), rows.items(), strict=True):
        TransportDisplay.from_estimator(cate, X, ax=axes[0])
        OutcomeDisplay.from_estimator(cate, X, ax=axes[1])
        EffectDisplay.from_estimator(cate, X, ax=axes[2])
        axes[0].set(xlabel=mediator, ylabel=f"transported {mediator}")
        axes[1].set(ylabel=CHANCE, title=name)
        axes[2].set(ylabel=EFFECT)
    save(f"{treatment}_{'weight' if mediator == WEIGHT else 'gain'}", title)
    return by_rank


def other_estimators(by_rank, X, y, treatment, title):
    """The effect by quantile, by matching and by weighting, along birth weight."""
    X, axes = X[[WEIGHT, treatment]], panels(1, 3)
    EffectDisplay.from_estimator(by_rank, X, kind="quantile", ax=axes[0])
    smoother = KernelRegressor(bandwidth=200)
    for ax, estimator in zip(axes[1:], [MatchingCATE, IPWCATE], strict=True):
        fitted = estimator(smoother=smoother, treatment=treatment).fit(X, y)
        EffectDisplay.from_estimator(fitted, X, ax=ax)
    plt.setp(axes, ylabel=EFFECT)
    save(f"{treatment}_estimators", title)


def two_mediators(X, y, treatment, title):
    """The joint Gaussian map, and contours under a rigid and a flexible GAM."""
    for name, model in {"cubic": CUBIC, "flexible": GAMClassifier()}.items():
        cate = MutatisMutandisCATE(model, transport=JOINT, treatment=treatment)
        cate.fit(X, y)
        figure = plt.figure(figsize=(12, 12), layout="constrained")
        top, middle, bottom = figure.subfigures(3)
        displays = [
            OutcomeDisplay.from_estimator(cate, X, ax=top.subplots(1, 3)),
            EffectDisplay.from_estimator(cate, X, ax=middle.subplots(1, 2)),
            EffectDisplay.from_estimator(
                cate, X, kind="sign", ax=bottom.subplots(1, 2)
            ),
        ]
        for display, label in zip(displays, [CHANCE, EFFECT, EFFECT], strict=True):
            display.artists_["colorbar"].set_label(label)
        save(f"{treatment}_contours_{name}", f"{title}; {name} GAM")

    at = pd.DataFrame(PAIRS, columns=MEDIATORS).assign(**{treatment: 0})
    moved = cate.counterfactual(at)[MEDIATORS].add_prefix("T_N: ")
    print(at[MEDIATORS].join(moved).to_string(index=False, float_format="%.1f"), "\n")
    axes = panels(1, 3)
    BalanceDisplay.from_estimator(cate, X, ax=axes[:2])
    TransportDisplay.from_estimator(cate, X, ax=axes[2])
    save(f"{treatment}_transport", title)


def sampling(X, y, treatment, title, n_resamples):
    """How the estimates at three births settle as n grows, and their distribution."""
    cate = MutatisMutandisCATE(CUBIC, transport=JOINT, treatment=treatment)
    at = pd.DataFrame([(2500, 20), (2500, 60), (4200, 60)], columns=MEDIATORS)
    at[treatment] = 0
    options = {"at": at, "n_resamples": n_resamples, "random_state": 0}
    sizes = min(len(X), 40_000) // np.array([8, 4, 2, 1])

    def transported_weight(fitted, at):
        return fitted.counterfactual(at)[WEIGHT]

    statistics = [transported_weight, "effect"]
    display = SampleSizeDisplay.from_estimator(
        cate, X, y, sizes=sizes, statistic=statistics, **options
    )
    plt.setp(display.ax_[:3], ylabel=f"transported {WEIGHT}")
    save(f"{treatment}_sample_size", title)

    statistics = ["outcome_control", "outcome_treated", "effect"]
    size = min(len(X), 20_000)
    result = sample_size_curve(
        cate, X, y, sizes=[size], statistic=statistics, **options
    )
    names = [f"{weight} g\n{gain} lb" for weight, gain in at[MEDIATORS].to_numpy()]
    labels = ["$m_0(x)$", "$m_1(T(x))$", EFFECT]
    for k, ax in enumerate(panels(1, 3)):
        draws = np.ma.compress_rows(np.ma.masked_invalid(result.distribution[:, 0, k]))
        ax.violinplot(draws, showextrema=False)
        ax.boxplot(draws, tick_labels=names, widths=0.12, medianprops={"color": "k"})
        ax.set_ylabel(labels[k])
    save(f"{treatment}_resamples", f"{title}; resamples of {size:,}")


def study(path, treatments, n_simulated, n_resamples):
    if path is None:
        births, source = (
            make_births(n_simulated, random_state=0).frame,
            "simulated births",
        )
    else:
        births, source = load_natality(path), f"births in {Path(path).name}"
    births = births.rename(columns={"birth_weight": WEIGHT, "weight_gain": GAIN})
    print(f"{len(births):,} {source}\n")
    toy_model()
    describe(births, source)
    for treatment in treatments:
        complete = births.dropna(subset=[*MEDIATORS, treatment]).astype(
            {treatment: int}
        )
        X, y = complete[[*MEDIATORS, treatment]], complete["cesarean"]
        title = f"{TREATMENTS[treatment]}: {len(X):,} {source}"
        print(f"== {title}, complete cases; {X[treatment].sum():,} treated ==\n")
        fits = [one_mediator(X, y, treatment, name, title) for name in MEDIATORS]
        other_estimators(fits[0], X, y, treatment, title)
        two_mediators(X, y, treatment, title)
        sampling(X, y, treatment, title, n_resamples)
    print("Saved the figures as PNG files in the working folder.")


def main(path=None, treatments=TREATMENTS, n_simulated=200_000, n_resamples=100):
    style = {"axes.spines.top": False, "axes.spines.right": False}
    with plt.rc_context(style), warnings.catch_warnings():
        # What the estimators say of the data belongs beside the tables.
        warnings.showwarning = lambda message, *_: print(f"Note: {message}\n")
        study(path, treatments, n_simulated, n_resamples)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="real births; by default, simulated")
    main(parser.parse_args().file)
