"""Does quitting smoking raise blood pressure through weight gain?

    pip install causaldata
    python mediation.py

Smokers were examined in 1971 and again in 1982. The treated had quit in between. The
mediator is their change in weight, and the outcome is their systolic blood pressure in
1982. The manual's worked study explains each step.

Data: the NHANES I Epidemiologic Follow-up Study (NHEFS) of the US National Center for
Health Statistics, as prepared by Hernán and Robins for "Causal Inference: What If".
"""

import matplotlib.pyplot as plt
from causaldata import nhefs

from otcate import MutatisMutandisCATE, confounding_sensitivity
from otcate.plot import BalanceDisplay, MediationDisplay

SOURCE = "NHEFS, as prepared by Hernán and Robins"
# All were measured in 1971, before anybody quit.
CONFOUNDERS = ["sex", "race", "age", "education", "exercise", "active"]
CONFOUNDERS += ["smokeintensity", "smokeyrs", "wt71"]
CAVEATS = """
Read with care:
- Neither quitting nor weight gain was randomized. Blood pressure in 1971, diet and
  medication are not adjusted for.
- The weight and the blood pressure were measured at the same visit.
- {dropped} of {total:,} people are left out because of missing values."""


def main():
    raw = nhefs.load_pandas().data
    raw["smoking"] = raw["qsmk"].map({0: "continued", 1: "quit"})
    raw["weight gain"] = raw["wt82_71"]
    people = raw.dropna(subset=["weight gain", "sbp"])
    X, y = people[["smoking", "weight gain", *CONFOUNDERS]], people["sbp"]

    cate = MutatisMutandisCATE(
        treatment="smoking",
        control="continued",
        mediators=["weight gain"],
        random_state=0,
    ).fit(X, y)
    hidden = confounding_sensitivity(cate, X, y, benchmarks=["age"])

    print(f"Quitting smoking and systolic blood pressure (mmHg). Data: {SOURCE}\n")
    print(hidden.averages, hidden, sep="\n\n")  # The first is `average_effects`' table.
    print(CAVEATS.format(dropped=len(raw) - len(people), total=len(raw)))

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
    BalanceDisplay.from_estimator(cate, X, ax=left)
    MediationDisplay.from_result(hidden.averages, ax=right)
    left.set_xlabel("weight gain (kg)")
    right.set_xlabel("effect on systolic blood pressure (mmHg)")
    for letter, ax in zip("ab", figure.axes, strict=True):
        ax.set_title(letter, loc="left", weight="bold")
    figure.suptitle(f"Quitting smoking, weight gain and blood pressure: {SOURCE}")
    figure.get_layout_engine().set(h_pad=0.1, w_pad=0.1)
    figure.savefig("mediation.png", dpi=150)
    plt.close(figure)
    print("\nSaved mediation.png")


if __name__ == "__main__":
    main()
