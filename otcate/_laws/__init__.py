"""The law of one mediator given its parents, in each group."""
