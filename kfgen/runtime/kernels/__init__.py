"""Kernels: the loops that take steps, on any machine. They check no argument."""
