"""Runtime: what runs a model, given its `Spec`. A build copies in the parts it needs.

It imports `machines` and `algorithms`, and no sympy. Its folders import one way:
step, kernels, riccati, host, live, api.
"""
