"""From matrix equations to scalar operations."""
