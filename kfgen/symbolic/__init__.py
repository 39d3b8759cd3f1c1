"""The mathematics: derivatives, discretisation and the filter algorithms."""
