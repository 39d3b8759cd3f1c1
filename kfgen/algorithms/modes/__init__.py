"""Algorithms: interacting multiple models."""
