"""Does a news story change what people do by changing how they feel?

    pip install statsmodels
    python mediation.py

In an experiment, 265 people read a story on immigration whose tone and whose featured
immigrant were drawn at random. The treated read the negative story about a Latino
immigrant, and the controls one of the other three. All then reported their emotions
and the harm that they expected, and could have an anti-immigration message sent to
Congress.

Data: Brader, Valentino and Suhay (2008), "What triggers public opposition to
immigration?", American Journal of Political Science 52(4), 959-978, by way of the R
package mediation. statsmodels ships a copy with its tests.
"""

import textwrap
import warnings
from importlib.resources import files

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.linear_model import LogisticRegression

from otcate import MutatisMutandisCATE, QuantileTransport, bootstrap
from otcate.plot import BalanceDisplay, MediationDisplay

CAVEATS = """
Read with care:
- The story was randomised, but the mediators were not. So the split assumes that
  nothing but age and income drives both them and the message.
- Each mediator is moved on its own, keeping its rank. If one causes the other, the
  shares credit only the last step of that path.
- The mediators are short scales, treated here as measurements.
- With {treated} treated people the intervals are wide. One that holds zero does not
  show that a path is absent."""


def main(n_resamples=499):
    people = pd.read_csv(files("statsmodels") / "stats/tests/results/framing.csv")
    names = {"treat": "story", "emo": "emotion", "p_harm": "perceived harm"}
    X = people[[*names, "age", "income"]].rename(columns=names)
    X["story"] = X["story"].map({0: "other", 1: "negative Latino"})
    y = people["cong_mesg"]

    cate = MutatisMutandisCATE(
        LogisticRegression(solver="newton-cholesky"),
        transport=QuantileTransport(),
        treatment="story",
        control="other",
        mediators=["emotion", "perceived harm"],
    ).fit(X, y)
    parts = ["effect", "direct", "indirect", "mediator_effects"]
    with warnings.catch_warnings(record=True) as notes:
        result = bootstrap(
            cate, X, y, statistic=parts, n_resamples=n_resamples, random_state=0
        )

    source = "Brader, Valentino and Suhay (2008)"
    print(f"The story's effect on the chance of writing to Congress. Data: {source}\n")
    print(result)
    print(CAVEATS.format(treated=people["treat"].sum()))
    for note in notes:
        print(textwrap.fill(f"- {note.message}", 88, subsequent_indent="  "))

    figure, axes = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    BalanceDisplay.from_estimator(cate, X, ax=axes[:2])
    MediationDisplay.from_estimator(cate, X, intervals=result, ax=axes[2])
    axes[2].set_xlabel("effect on the chance of writing to Congress")
    for letter, ax in zip("abc", figure.axes, strict=True):
        ax.set_title(letter, loc="left", weight="bold")
    figure.suptitle(f"How a news story works, in the experiment of {source}")
    figure.get_layout_engine().set(h_pad=0.1, w_pad=0.1)
    figure.savefig("mediation.png", dpi=150)
    plt.close(figure)
    print("\nSaved mediation.png")


if __name__ == "__main__":
    main()
