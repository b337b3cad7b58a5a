"""Optimal transport: arrays in, plans and maps out."""
