"""The C target: C99 for microcontrollers."""
