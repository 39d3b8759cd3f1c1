"""From the bytes of a file to columns of cells, for each kind of file."""
