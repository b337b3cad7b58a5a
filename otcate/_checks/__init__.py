"""The checks that a fit runs on its data, its models and its map."""
