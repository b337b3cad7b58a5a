"""Numerics: arrays in and arrays out, no estimator."""
