"""Which columns move if the user names the exogenous ones instead."""

import numpy as np
import pandas as pd

from otcate import ConditionalTransport, MutatisMutandisCATE


def test_a_known_propensity_is_no_mediator_beside_given():
    rng = np.random.default_rng(0)
    age, noise, luck = rng.normal(size=(3, 600))
    chance = rng.choice([0.4, 0.6], 600)
    t = 1 * (rng.random(600) < chance)
    X = pd.DataFrame({"t": t, "age": age, "chance": chance, "m": age + t + noise})
    y = X["m"] + t + luck

    def effects(mediators):
        transport = ConditionalTransport(given=["age"])
        cate = MutatisMutandisCATE(
            transport=transport, treatment="t", mediators=mediators, propensity="chance"
        )
        return cate.fit(X, y).predict(X)

    np.testing.assert_array_equal(effects(None), effects(["m"]))
