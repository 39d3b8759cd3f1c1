"""Algorithms: the exact diffuse start, by de Jong's augmented filter."""
