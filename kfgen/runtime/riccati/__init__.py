"""Riccati: the steady state, in plain numpy and scipy."""
