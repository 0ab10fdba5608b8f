"""Axes, kernels and moves, and the operators that they make. Nothing here knows any analysis."""
