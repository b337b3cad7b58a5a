"""The additive-model engine behind the GAMs and the conditional laws.

Start at `_terms`, which defines the words, and then follow a fit. `Predictors` turns
columns into terms. A `Model` gives them a `DesignMatrix`, a `Loss` and, by its `Style`,
a `Penalty`. `choose_lam` and `minimize` solve it, and an `AdditiveFit` predicts.
"""
