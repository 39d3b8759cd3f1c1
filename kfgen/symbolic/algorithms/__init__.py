"""Each algorithm once, as matrix equations over the operations in `ops`."""
