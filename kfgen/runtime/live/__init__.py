"""Live: `Filter` and `Bank`, which keep their state between calls."""
