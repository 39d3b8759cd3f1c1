"""LLVM machine: it emits the machine code of a kernel, for numba to compile."""
