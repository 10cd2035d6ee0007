"""Machine code for the hot loops of large problems. Small problems use NumPy and QDLDL, and load no compiler.

`translate` turns plain Python loops into LLVM's language, and `machine` compiles, caches and calls them.
"""
