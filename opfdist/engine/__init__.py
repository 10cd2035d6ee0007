"""Runs a method on a formulation: once, or in a closed loop. It knows no kind of problem."""
