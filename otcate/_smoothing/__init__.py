"""Kernel smoothing: bandwidths, cells, local means and densities."""
