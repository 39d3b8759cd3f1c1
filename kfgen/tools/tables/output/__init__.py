"""From a table of results to a file or to standard output."""
