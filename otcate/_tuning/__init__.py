"""The default learner: which bends, pairs and trees an additive model gets."""
