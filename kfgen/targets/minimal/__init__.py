"""The minimal target: plain numba functions, to be read in a sitting."""
