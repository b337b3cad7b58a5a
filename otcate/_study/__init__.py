"""A cross-fitted study: what every question about averages is answered from."""
