"""Kernel smoothing: bandwidths, cells and local means."""
