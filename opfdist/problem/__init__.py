"""The separable problem, its fast sparse functions, and the local solvers."""
