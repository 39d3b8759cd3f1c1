"""Running a filter's C code on an emulated Cortex-M4F."""
