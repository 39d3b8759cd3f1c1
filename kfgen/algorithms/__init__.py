"""Algorithms: each filter and smoother once, as equations over a machine.

They import `machines` and numpy, and know nothing of sympy, numba or any one model.
"""
