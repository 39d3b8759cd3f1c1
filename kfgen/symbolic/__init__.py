"""The mathematics: Jacobians, singularities, the structure of P, and `derive`."""
