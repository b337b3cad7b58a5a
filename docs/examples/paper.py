"""Redo the study of Charpentier, Flachaire and Gallic (2023), arXiv:2301.07755.

    python paper.py [FILE]

FILE is NBER's linkco2013us_den.csv.zip, or any natality file in its codes. Without it,
the births are simulated. The tables are printed, and the figures are saved in the
working folder. As in the paper, a "non-natural" delivery is any that is not recorded as
vaginal with no earlier cesarean, and nothing is adjusted for confounding.
"""

import argparse
import re
import textwrap
import warnings
from contextlib import contextmanager
from string import ascii_lowercase

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter
from sklearn.linear_model import LogisticRegression

from otcate import (
    IPWCATE,
    GAMClassifier,
    GAMRegressor,
    GaussianTransport,
    KernelRegressor,
    MatchingCATE,
    MutatisMutandisCATE,
    QuantileTransport,
    bootstrap,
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

TREATMENTS = {
    "black": ("other mothers", "Black mothers"),
    "smoker": ("non-smokers", "smokers"),
    "girl": ("boys", "girls"),
}
DELIVERIES = "natural delivery", "non-natural delivery"
WEIGHT, GAIN = MEDIATORS = ["birth weight (g)", "weight gain (lb)"]
POINTS = {WEIGHT: range(2000, 4501, 500), GAIN: range(5, 56, 10)}
BANDWIDTHS = {WEIGHT: 50, GAIN: 2}
CHANCE, EFFECT = "non-natural delivery (%)", "effect on non-natural delivery (points)"
BLUE, RED = "#0072B2", "#D55E00"
PAIRS = [(2584, 10.8), (2584, 46.8), (4152, 10.8), (4152, 46.8)]

# The paper's "GAM" is an unpenalised cubic; its joint map has weight in units of 100 g.
CUBIC = GAMClassifier(n_splines=4, lam=0)
JOINT = GaussianTransport(scale=[100, 1])

STYLE = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "legend.fontsize": "small",
    "legend.frameon": False,
}


@contextmanager
def notes_on(subject):
    """Print what the estimators say of the data, once, and what they say it of."""
    with warnings.catch_warnings(record=True) as notes:
        yield
    for message in dict.fromkeys(str(note.message) for note in notes):
        print(textwrap.fill(f"Note on {subject}: {message}", 88), "\n")


def panels(n_rows, n_columns, **options):
    """Return a new figure's axes."""
    options |= {"figsize": (4.4 * n_columns, 0.9 + 3.6 * n_rows)}
    return plt.subplots(n_rows, n_columns, layout="constrained", **options)[1]


def in_percent(axes, label):
    """Label y axes of chances, in the unit of the tables."""
    for ax in axes:
        ax.set_ylabel(label)
        ax.yaxis.set_major_formatter(PercentFormatter(1, symbol=""))


def name_groups(text):
    """Write "smokers" for "treated (smoker = 1)"."""
    text = re.sub(r" \(treatment = [01]\)", "", text)
    group = rf"(?:control|treated) \(({'|'.join(TREATMENTS)}) = ([01])\)"
    return re.sub(group, lambda found: TREATMENTS[found[1]][int(found[2])], text)


def save(name, title, displays=(), caption=""):
    """Letter the panels, merge the displays' notes in one caption, and save."""
    figure, sentences = plt.gcf(), [caption]
    width = int(14.5 * figure.get_figwidth())
    for display in displays:
        note = display.note_.get_text().replace("\n", " ")
        sentences += re.split(r"(?<=\.) ", name_groups(note))
        display.note_.remove()
    caption = " ".join(dict.fromkeys(filter(None, sentences)))
    caption = textwrap.fill(caption, width, break_on_hyphens=False)
    figure.supxlabel(caption, x=0.01, ha="left", size=9)
    for text in figure.findobj(plt.Text):
        text.set_text(name_groups(text.get_text()))
    drawn = [ax for ax in figure.axes if ax.axison]
    for letter, ax in zip(ascii_lowercase, drawn, strict=False):
        if not ax.yaxis.get_tick_params()["labelleft"]:
            ax.set_ylabel("")
        ax.set_title(letter, loc="left", weight="bold", size="large")
    figure.suptitle(title)
    figure.get_layout_engine().set(h_pad=0.1, w_pad=0.1)
    figure.savefig(f"{name}.png", dpi=150)
    plt.close(figure)


def toy_model():
    """The appendix's Gaussian model, whose true effects are known."""
    sem = make_gaussian_sem(20_000, r=0.4, random_state=0)
    X, x1 = sem.data[["x1", "treatment"]], np.linspace(-2.5, 4.5)
    scatter, propensity, effect = panels(1, 3)
    for group, colour, marker in [(0, BLUE, "o"), (1, RED, "^")]:
        rows = sem.data[sem.data["treatment"] == group][:250]
        style = {"s": 12, "c": colour, "marker": marker, "alpha": 0.6, "lw": 0}
        label = ["control", "treated"][group]
        scatter.scatter("x1", "x2", data=rows, label=label, **style)
        propensity.scatter("x1", "treatment", data=rows, **style)
    logistic = LogisticRegression().fit(X[["x1"]].to_numpy(), X["treatment"])
    propensity.plot(x1, logistic.predict_proba(x1[:, None])[:, 1], "k")
    scatter.set(xlabel="$x_1$", ylabel="$x_2$")
    scatter.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    propensity.set(xlabel="$x_1$", ylabel="propensity")

    cate = MutatisMutandisCATE(
        GAMRegressor(), transport=GaussianTransport(), treatment="treatment"
    )
    display = EffectDisplay.from_estimator(cate.fit(X, sem.target), X, ax=effect)
    effect.plot(x1, 3 + 0.28 * x1, ":", c=BLUE, label="true total and direct")
    effect.plot(x1, 1 + 0.4 * (4 + x1) / 3, ":", c=BLUE)
    effect.set_xlabel("$x_1$", parse_math=True)
    effect.set_ylim(top=4.8)
    effect.legend(loc="upper left")
    save("toy_model", "The appendix's Gaussian model: simulated rows", [display])


def describe(births, source):
    """The groups' sizes, and the mediators by kind of delivery."""
    for column, names in {"cesarean": DELIVERIES, **TREATMENTS}.items():
        groups = births.groupby(column)
        table = groups[MEDIATORS].mean().add_prefix("mean ")
        table.insert(0, "births", groups.size())
        table.insert(1, "share (%)", 100 * groups.size() / groups.size().sum())
        table.index = [names[group].ljust(20) for group in table.index]
        print(table.to_string(float_format="%.2f"), "\n")

    for ax, mediator, step in zip(panels(1, 2), MEDIATORS, [200, 5], strict=True):
        edges = np.arange(-0.5, births[mediator].quantile(0.999) + step, step)
        for k, values in births.groupby("cesarean")[mediator]:
            density, _ = np.histogram(values.dropna(), edges, density=True)
            style = {"color": [BLUE, RED][k], "ls": ["-", "--"][k]}
            ax.stairs(density, edges, label=DELIVERIES[k], **style)
        ax.set(xlabel=mediator, ylabel="density", yticks=[])
    ax.legend()
    save("delivery", f"The mediators by kind of delivery: {source}")


def one_mediator(X, y, treatment, mediator, title, resampling):
    """The table of effects along one mediator, and its curves."""
    X, points = X[[mediator, treatment]], POINTS[mediator]
    subject = f"{TREATMENTS[treatment][1]}, {mediator}"

    def fit(model, transport):
        cate = MutatisMutandisCATE(model, transport=transport, treatment=treatment)
        return cate.fit(X, y)

    # The bandwidths suit the full file's 270,000 smokers; fewer rows need wider ones.
    widening = max(1, (270_000 / X[treatment].sum()) ** 0.2)
    methods = {
        "quantile map, GAM": (CUBIC, QuantileTransport()),
        "Gaussian map, GAM": (CUBIC, GaussianTransport()),
        "Gaussian map, kernel": (
            KernelRegressor(widening * BANDWIDTHS[mediator]),
            GaussianTransport(),
        ),
    }
    along = pd.DataFrame(
        {mediator: np.linspace(points[0], points[-1], 26), treatment: 0}
    )
    fits, results = [], []
    for name, method in methods.items():
        with notes_on(f"{subject}, {name}"):
            fits.append(fit(*method))
            results.append(bootstrap(fits[-1], X, y, at=along, **resampling))
    by_rank, gaussian, local = fits

    print(f"Effects for {subject}, in percentage points")
    at = pd.DataFrame({mediator: points, treatment: 0})
    controls = X.loc[X[treatment] == 0, mediator]
    with notes_on(f"the table for {subject}"):
        # The paper's map moves in steps; the figure's default one joins them up.
        step = fit(CUBIC, QuantileTransport(method="step"))
        table = {
            "u (%)": [100 * (controls <= x).mean() for x in points],
            "CATE_0(x), GAM": 100 * step.decompose(at).direct,
            "T(x)": step.counterfactual(at)[mediator],
            "SCATE(x), GAM": 100 * step.predict(at),
            "T_N(x)": gaussian.counterfactual(at)[mediator],
            "SCATE_N(x), GAM": 100 * gaussian.predict(at),
            "SCATE_N(x), kernel": 100 * local.predict(at),
        }
        table = pd.DataFrame(table).set_axis(at[mediator]).T
        print(table.to_string(float_format="%.2f"), "\n")

    maps, outcomes, effects = panels(3, 3, sharey="row")
    displays = []
    for k, (name, cate) in enumerate(zip(methods, fits, strict=True)):
        displays += [
            OutcomeDisplay.from_estimator(cate, X, ax=outcomes[k]),
            EffectDisplay.from_estimator(cate, X, intervals=results[k], ax=effects[k]),
        ]
        outcomes[k].set(title=name, xlim=effects[k].get_xlim())
        effects[k].set_title(name)
    for ax, cate, name in zip(maps, fits, ["quantile", "Gaussian"], strict=False):
        displays.append(TransportDisplay.from_estimator(cate, X, ax=ax))
        ax.set(xlabel=mediator, ylabel=f"transported {mediator}", title=f"{name} map")
    x, chance = np.vstack([c.get_xydata() for ax in outcomes for c in ax.lines]).T
    seen = chance[(points[0] <= x) & (x <= points[-1])]
    outcomes[0].set_ylim(np.nanmin(seen) - 0.01, np.nanmax(seen) + 0.01)
    in_percent(outcomes, CHANCE)
    in_percent(effects, EFFECT)

    # The third fit has the second's map, so its place goes to the legends.
    handles, labels = [], []
    for letters, ax in {"a, b": maps[0], "c-e": outcomes[0], "f-h": effects[0]}.items():
        handles += ax.get_legend().legend_handles
        labels += [f"{letters}: {text.get_text()}" for text in ax.get_legend().texts]
    for ax in [*maps[:2], *outcomes, *effects]:
        ax.get_legend().remove()
    maps[2].set_axis_off()
    maps[2].legend(handles, labels, loc="center", fontsize="medium", labelspacing=0.9)
    save(f"{treatment}_{'weight' if mediator == WEIGHT else 'gain'}", title, displays)
    return by_rank, results[0]


def other_estimators(by_rank, intervals, X, y, treatment, title):
    """The effect by quantile, by matching and by weighting, along birth weight."""
    X, axes = X[[WEIGHT, treatment]], panels(1, 3, sharey=True)
    options = {"kind": "quantile", "intervals": intervals, "ax": axes[0]}
    displays = [EffectDisplay.from_estimator(by_rank, X, **options)]
    smoother = KernelRegressor(bandwidth=200)
    for ax, estimator in zip(axes[1:], [MatchingCATE, IPWCATE], strict=True):
        with notes_on(f"{TREATMENTS[treatment][1]}, {estimator.__name__}"):
            fitted = estimator(smoother=smoother, treatment=treatment).fit(X, y)
            displays.append(EffectDisplay.from_estimator(fitted, X, ax=ax))
    in_percent(axes, EFFECT)
    low, high = axes[0].get_ylim()
    axes[0].set_ylim(top=high + 0.35 * (high - low))  # Room for the legends.
    save(f"{treatment}_estimators", title, displays)


def two_mediators(X, y, treatment, title):
    """The joint Gaussian map, and contours under a rigid and a flexible GAM."""
    for name, model in {"cubic": CUBIC, "flexible": GAMClassifier()}.items():
        cate = MutatisMutandisCATE(model, transport=JOINT, treatment=treatment)
        figure = plt.figure(figsize=(12, 11), layout="constrained")
        top, middle, bottom = figure.subfigures(3)
        with notes_on(f"{TREATMENTS[treatment][1]}, joint map, {name} GAM"):
            cate.fit(X, y)
            displays = [
                OutcomeDisplay.from_estimator(cate, X, ax=top.subplots(1, 3)),
                EffectDisplay.from_estimator(cate, X, ax=middle.subplots(1, 2)),
                EffectDisplay.from_estimator(
                    cate, X, kind="sign", ax=bottom.subplots(1, 2)
                ),
            ]
        chance, effect, sign = (shown.artists_["colorbar"].ax for shown in displays)
        in_percent([chance], CHANCE)
        in_percent([effect], EFFECT)
        sign.set_ylabel("sign of the effect")
        save(f"{treatment}_contours_{name}", f"{title}; {name} GAM", displays)

    at = pd.DataFrame(PAIRS, columns=MEDIATORS).assign(**{treatment: 0})
    moved = cate.counterfactual(at)[MEDIATORS].add_prefix("T_N: ")
    print(f"The joint Gaussian map to {TREATMENTS[treatment][1]}")
    print(at[MEDIATORS].join(moved).to_string(index=False, float_format="%.1f"), "\n")
    axes = panels(1, 3)
    displays = [
        BalanceDisplay.from_estimator(cate, X, ax=axes[:2]),
        TransportDisplay.from_estimator(cate, X, ax=axes[2]),
    ]
    save(f"{treatment}_transport", f"{title}; joint Gaussian map", displays)


def boxes(ax, draws, labels):
    """Draw the resamples at each query row, apart from any that failed."""
    draws = draws[~np.isnan(draws).any(axis=1)]
    style = {"medianprops": {"color": RED}, "flierprops": {"marker": ".", "ms": 3}}
    ax.boxplot(draws, tick_labels=labels, **style)


def stability(X, y, treatment, title, resampling):
    """How the quantile map and the effect along birth weight settle as n grows."""
    cate = MutatisMutandisCATE(
        CUBIC, transport=QuantileTransport(), treatment=treatment
    )
    at = pd.DataFrame({WEIGHT: POINTS[WEIGHT], treatment: 0})
    sizes = np.unique(np.minimum([4_000, 20_000, 100_000], len(X)))

    def shift(fitted, at):
        return fitted.counterfactual(at)[WEIGHT] - at[WEIGHT]

    options = {"at": at, "sizes": sizes, "statistic": [shift, "effect"], **resampling}
    result = sample_size_curve(cate, X[at.columns], y, **options)
    axes = panels(2, len(sizes), sharey="row", squeeze=False)
    for (k, j), ax in np.ndenumerate(axes):
        boxes(ax, result.distribution[:, j, k], at[WEIGHT])
        ax.plot(ax.get_xticks(), result.estimate[k], "--", c=BLUE, lw=1)
        ax.set(xlabel=WEIGHT, title=f"n = {sizes[j]:,}")
    axes[0, 0].set_ylabel("shift in birth weight, $T(x) - x$ (g)")
    in_percent(axes[1, :1], EFFECT)
    caption = (
        f"Quantile map and cubic GAM. Boxes: {resampling['n_resamples']} resamples of "
        "n births. Dashed: the full sample."
    )
    save(f"{treatment}_stability", title, caption=caption)


def sampling(X, y, treatment, title, resampling):
    """How the estimates at three births settle as n grows, and their distribution."""
    cate = MutatisMutandisCATE(CUBIC, transport=JOINT, treatment=treatment)
    at = pd.DataFrame([(2500, 20), (2500, 60), (4200, 60)], columns=MEDIATORS)
    names = [f"{weight} g, {gain} lb" for weight, gain in at.to_numpy()]
    options = {"at": at.assign(**{treatment: 0}), **resampling}
    sizes = min(len(X), 40_000) // np.array([8, 4, 2, 1])
    caption = f"Joint Gaussian map and cubic GAM; {resampling['n_resamples']} resamples"

    def transported_weight(fitted, at):
        return fitted.counterfactual(at)[WEIGHT]

    statistics, axes = [transported_weight, "effect"], panels(2, 3)
    SampleSizeDisplay.from_estimator(
        cate, X, y, sizes=sizes, statistic=statistics, ax=axes, **options
    ).note_.remove()
    for ax, name in zip(axes.flat, 2 * names, strict=True):
        ax.set(title=name, xlabel="births", ylabel=f"transported {WEIGHT}")
    in_percent(axes[1], EFFECT)
    save(f"{treatment}_sample_size", title, caption=f"{caption} of each size.")

    statistics = ["outcome_control", "outcome_treated", "effect"]
    size = min(len(X), 20_000)
    result = sample_size_curve(
        cate, X, y, sizes=[size], statistic=statistics, **options
    )
    axes = panels(1, 3)
    for k, formula in enumerate(["m_0(x)", "m_1(T(x))", "m_1(T(x)) - m_0(x)"]):
        boxes(axes[k], result.distribution[:, 0, k], names)
        axes[k].set_title(f"${formula}$")
    in_percent(axes[:2], CHANCE)
    in_percent(axes[2:], EFFECT)
    save(f"{treatment}_resamples", title, caption=f"{caption} of {size:,} births.")


def study(path, treatments, n_simulated, resampling):
    if path is None:
        births, kind = make_births(n_simulated, random_state=0).frame, "simulated"
    else:
        with notes_on("the file"):
            births, kind = load_natality(path), "US"
    births = births.rename(columns={"birth_weight": WEIGHT, "weight_gain": GAIN})
    source = f"{len(births):,} {kind} births"
    print(source if path is None else f"{source} in {path}", "\n")
    with notes_on("the appendix's Gaussian model"):
        toy_model()
    describe(births, source)
    for treatment in treatments:
        complete = births.dropna(subset=[*MEDIATORS, treatment])
        X = complete[[*MEDIATORS, treatment]].astype({treatment: int})
        y, (control, treated) = complete["cesarean"], TREATMENTS[treatment]
        n0, n1 = np.bincount(X[treatment])
        title = f"{n1:,} {treated} and {n0:,} {control} among {kind} births"
        print(f"== {title}, complete cases ==\n")
        fits = [one_mediator(X, y, treatment, m, title, resampling) for m in MEDIATORS]
        other_estimators(*fits[0], X, y, treatment, title)
        two_mediators(X, y, treatment, title)
        with notes_on(f"{treated}, resamples with the quantile map"):
            stability(X, y, treatment, title, resampling)
        with notes_on(f"{treated}, resamples with the joint map"):
            sampling(X, y, treatment, title, resampling)
    print("Saved the figures as PNG files in the working folder.")


def main(path=None, treatments=TREATMENTS, n_simulated=200_000, n_resamples=199):
    resampling = {"n_resamples": n_resamples, "random_state": 0}
    with plt.rc_context(STYLE):
        study(path, treatments, n_simulated, resampling)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?", help="real births; by default, simulated")
    main(parser.parse_args().file)
