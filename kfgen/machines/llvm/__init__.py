"""The machine that emits LLVM. It may import llvmlite, but not numba."""
