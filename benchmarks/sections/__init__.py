"""The parts of the suite. Each is a function from Settings to records."""
