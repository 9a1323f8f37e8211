"""Least squares and curve fitting under SciPy's names, and the intervals of a likelihood."""
