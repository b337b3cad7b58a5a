"""Audit a credit model that never sees the applicant's sex.

    python audit.py

The applicants are simulated. In the simulation women earn less, have been employed
for less long and more often work part time, so the model can disadvantage them without
knowing who they are. Flipping the attribute alone finds nothing; moving what depends on
it does.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from otcate import ModelAudit, SequentialTransport, bootstrap
from otcate.plot import EffectDisplay, MediationDisplay, TransportDisplay

APPROVE_ABOVE = 0.8


def simulate_applicants(n, rng):
    """Return invented applicants, and whether each repaid. Income is in thousands."""
    woman = rng.random(n) < 0.5
    age = rng.integers(21, 66, n)
    part_time = rng.random(n) < np.where(woman, 0.35, 0.12)
    years = (age - 18) * rng.beta(np.where(woman, 2.4, 3), 3)
    log_income = 3.5 + 0.015 * years - 0.4 * part_time - 0.1 * woman
    income = rng.lognormal(log_income, 0.3)
    repaid = rng.random(n) < expit(
        -0.4 + 0.04 * income + 0.04 * years - 0.4 * part_time
    )
    applicants = {
        "sex": np.where(woman, "woman", "man"),
        "age": age,
        "hours": np.where(part_time, "part time", "full time"),
        "years employed": years,
        "income": income,
    }
    return pd.DataFrame(applicants), repaid.astype(int)


def main(n_applicants=5_000, n_resamples=99):
    X, repaid = simulate_applicants(n_applicants, np.random.default_rng(0))
    columns = make_column_transformer(
        (OneHotEncoder(), ["hours"]), remainder=StandardScaler()
    )
    model = make_pipeline(columns, LogisticRegression())
    model.fit(X.drop(columns="sex"), repaid)

    graph = {
        "hours": ["age"],
        "years employed": ["age"],
        "income": ["hours", "years employed"],
    }
    transport = SequentialTransport(graph, random_state=0)
    audit = ModelAudit(model, transport, treatment="sex", control="man").fit(X)
    parts = ["effect", "direct", "mediator_effects"]
    result = bootstrap(
        audit, X, statistic=parts, n_resamples=n_resamples, random_state=0
    )

    women = X[X["sex"] == "woman"]
    # A woman may work either kind of hours as a man, so her flip is an expectation
    # between -1 and 1. Average the flips: counting those equal to -1 would miss some.
    flips = audit.flips(women, threshold=APPROVE_ABOVE)
    print(f"A credit model that is blind to sex, on {len(X):,} simulated applicants")
    print("Predicted chance of repaying, as a woman minus as a man\n")
    print(result)
    print(
        f"\nWith approval above {APPROVE_ABOVE:.0%}, the women's expected approval "
        f"rate would be {-100 * flips.mean():.1f} points higher as men.\n"
        "Whether that is unfair depends on which mediators may rightly count."
    )

    figure, axes = plt.subplots(1, 3, figsize=(14, 5), layout="constrained")
    TransportDisplay.from_estimator(audit, X, features="hours", ax=axes[0])
    EffectDisplay.from_estimator(audit, X, features="income", ax=axes[1])
    MediationDisplay.from_estimator(audit, X, intervals=result, ax=axes[2])
    axes[1].set_xlabel("income as a man (thousands)")
    axes[1].set_ylabel("effect on the prediction")
    axes[2].set_xlabel("effect on the predicted chance of repaying")
    for letter, ax in zip("abc", figure.axes, strict=True):
        ax.set_title(letter, loc="left", weight="bold")
    figure.suptitle(f"Audit of a credit model: {len(X):,} simulated applicants")
    figure.get_layout_engine().set(h_pad=0.1, w_pad=0.1)
    figure.savefig("audit.png", dpi=150)
    plt.close(figure)
    print("Saved audit.png")


if __name__ == "__main__":
    main()
