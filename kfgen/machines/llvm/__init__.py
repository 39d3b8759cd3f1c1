"""LLVM machine: it emits a kernel. It may import llvmlite, but not numba."""
