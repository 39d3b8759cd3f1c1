"""Step: the predict and update of one filter, on any machine. It imports no numba."""
