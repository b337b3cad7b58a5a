"""A treatment that is a number: its rows, its law, and the weights for a shift."""
