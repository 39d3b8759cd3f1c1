"""Host: plain Python that checks arguments, finds memory and launches kernels."""
