"""The default learner: which bends, pairs and trees an additive model gets.

Start at `AdditiveLearner._tune`, which asks a `Tuner` for each choice in turn. That
tests a model's `Residuals`: `_pairs` for bends and pairs, `_spread` for uneven noise,
and `_screen` for trees, which `_plan` then chooses. `_idle` comes before any model.
"""
