"""Algorithms: the forms, each a way to carry the covariance. `table` lists them."""
